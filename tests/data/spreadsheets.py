"""Writing OpenDocument spreadsheets for the tests."""

import zipfile
from xml.sax.saxutils import escape

_SPACES = " ".join(
    f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"' for name in ("office", "table", "text")
)


def write_ods(path, rows):
    write_ods_xml(path, "".join(row_xml(map(cell_xml, row)) for row in rows))


def write_ods_xml(path, rows, prologue=""):
    content = (
        f"{prologue}<office:document-content {_SPACES}><office:body><office:spreadsheet>"
        f'<table:table table:name="Data">{rows}</table:table>'
        "</office:spreadsheet></office:body></office:document-content>"
    )
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("content.xml", content)


def row_xml(cells, repeats=1):
    return f'<table:table-row table:number-rows-repeated="{repeats}">{"".join(cells)}</table:table-row>'


def cell_xml(value, sort="float", repeats=1):
    opening = f'<table:table-cell table:number-columns-repeated="{repeats}"'
    if isinstance(value, str):
        return f'{opening} office:value-type="string"><text:p>{escape(value)}</text:p></table:table-cell>'
    return f'{opening} office:value-type="{sort}" office:value="{value}"/>'
