"""Keeping compiled programs between runs of the command. A cache that fails only costs time."""

import os
from contextlib import suppress
from pathlib import Path

import platformdirs


def enable() -> Path | None:
    """Switch JAX's persistent cache on, in the user's own folder, unless JAXDIFF_CACHE is "off"."""
    import jax

    wanted = os.environ.get("JAXDIFF_CACHE", "")
    if wanted.lower() in ("off", "0"):
        return None
    folder = (Path(wanted).expanduser() if wanted else platformdirs.user_cache_path("jaxdiff")) / "programs"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return None
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return folder


def handles(warning: str, folder: Path | None) -> bool:
    """Whether a warning is about the cache. JAX never replaces a damaged entry, so it is removed here."""
    if folder is None or "persistent compilation cache entry" not in warning:
        return False
    if warning.startswith("Error reading"):
        program = warning.split("'")[1]
        with suppress(OSError):
            for entry in folder.glob("*-cache"):
                if entry.name.startswith(f"{program}-"):
                    entry.unlink()
    return True
