"""The text under one key of an HDF5 file. HamLib keeps OpenFermion's operators so."""

import difflib
import os
import zipfile

from pec_denoiser._util.files import Fault

#: A refusal lists this many keys. A file of HamLib's may have thousands.
_SHOWN = 20


def read_dataset(
    path: str | os.PathLike[str], key: str | None, *, most: int
) -> tuple[str, str] | None:
    """The key and its text of at most `most` bytes, or None if this is another kind of file.

    The key may be left out where only one has text.
    """
    import h5py

    source = os.path.expanduser(path)
    if not os.path.isfile(source):
        return None
    texts: list[str] = []

    def note(name: str, item: object) -> None:
        if isinstance(item, h5py.Dataset) and item.size == 1 and item.dtype.kind in "OS":
            texts.append(name)

    try:
        if not h5py.is_hdf5(source):
            if zipfile.is_zipfile(source):
                raise Fault(None, "It is a zip archive. Unpack it, or save its table as CSV.")
            if key is not None:
                raise Fault(None, "It is no HDF5 file, so it has no keys. Leave the key out.")
            return None
        with h5py.File(source, "r", locking=False) as file:
            file.visititems(note)
            name = _chosen(key, texts)
            content = file[name][...].item()
    except (OSError, RuntimeError, KeyError) as error:
        raise Fault(None, f"It cannot be read ({error!s:.120}). Copy or unpack it again.") from None
    if not isinstance(content, bytes) or len(content) > most:
        raise Fault(None, f"'{name}' is not a text within the limit of {most / 2**20:g} MiB.")
    return name, content.decode(errors="replace")


def _chosen(key: str | None, texts: list[str]) -> str:
    if not texts:
        raise Fault(None, "It holds no text. Save str(operator) of OpenFermion's under a key.")
    # HamLib's own scripts print keys as "/group/name/".
    wanted = (key or "").strip().removeprefix("./").strip("/")
    if wanted in texts or (key is None and len(texts) == 1):
        return wanted or texts[0]
    shown = difflib.get_close_matches(wanted, texts, _SHOWN, cutoff=0) if key else texts[:_SHOWN]
    missing = f"It has no key '{key:.100}'. " if key else ""
    raise Fault(
        None,
        f"{missing}Set 'hamiltonian_key' under [estimate] to one of its {len(texts):,} keys: "
        f"{', '.join(shown)}{', …' * (len(texts) > _SHOWN)}",
    )
