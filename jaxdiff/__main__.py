from jaxdiff.cli.main import run

run()
