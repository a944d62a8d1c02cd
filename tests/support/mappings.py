"""The real `curies` mapping service, as Bioregistry runs it: it computes its answers."""

import threading
from contextlib import contextmanager

from curies import Converter, Record
from curies.mapping_service import get_flask_mapping_app
from werkzeug.serving import WSGIRequestHandler, make_server


class _Quiet(WSGIRequestHandler):
    def log(self, *_):
        pass


@contextmanager
def mapping_service():
    """Yields its URL. Each http://one.test/N is the same as itself and as http://two.test/N."""
    synonyms = ["http://two.test/"]
    record = Record(prefix="one", uri_prefix="http://one.test/", uri_prefix_synonyms=synonyms)
    app = get_flask_mapping_app(Converter([record]))
    server = make_server("127.0.0.1", 0, app, request_handler=_Quiet)
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    try:
        yield f"http://127.0.0.1:{server.server_port}/sparql"
    finally:
        server.shutdown()
        server.server_close()
