"""The files of --data, as the data set that all queries start from."""

from collections.abc import Iterable
from pathlib import Path

from proxy.settings import SettingsError
from proxy.web.errors import QueryError
from proxy.web.formats.documents import read_document
from proxy.web.formats.jsonld import Contexts
from proxy.web.store import Dataset


def load_files(names: Iterable[str], contexts: Contexts) -> Dataset:
    data = Dataset()
    for name in names:
        try:
            path = Path(name).expanduser().absolute()
            data.absorb(read_document(path.read_bytes(), path.as_uri(), contexts).dataset)
        except OSError as error:
            raise SettingsError(f"--data: cannot read {name}: {error.strerror}") from None
        except (ValueError, QueryError) as error:
            raise SettingsError(f"--data: {name}: {error}") from None
    return data
