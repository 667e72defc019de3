"""nginx on loopback, with the manual's snippet as it is printed."""

import os
import re
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support import ROOT

NGINX = shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")
needs_nginx = pytest.mark.skipif(NGINX is None, reason="nginx is not installed")

_CONFIG = """
daemon off;
pid nginx.pid;
error_log stderr;
events {{}}
http {{
    access_log off;
    client_body_temp_path body;
    proxy_temp_path proxy;
    fastcgi_temp_path fastcgi;
    scgi_temp_path scgi;
    uwsgi_temp_path uwsgi;
    server {{
        listen 127.0.0.1:{port};
        {snippet}
    }}
}}
"""


@contextmanager
def nginx_before(upstream):
    """Yield the address of a proxy that serves the server at the address `upstream` under /befunge/."""
    [snippet] = re.findall(r"```nginx\n(.*?)```", (ROOT / "docs/deploying.md").read_text(), re.DOTALL)
    assert snippet.count(":9393") == 1
    snippet = snippet.replace(":9393", f":{upstream[1]}")
    with tempfile.TemporaryDirectory() as prefix:
        os.chmod(prefix, 0o755)  # root's nginx serves as another user
        # nginx takes over the sockets that NGINX names. So no other process can take the port first, and
        # clients can connect before it is ready.
        with socket.create_server(("127.0.0.1", 0)) as listener:
            address = listener.getsockname()
            listener.setblocking(False)
            Path(prefix, "nginx.conf").write_text(_CONFIG.format(port=address[1], snippet=snippet))
            proxy = subprocess.Popen(
                [NGINX, "-p", prefix, "-c", "nginx.conf"],
                env={**os.environ, "NGINX": f"{listener.fileno()};"},
                pass_fds=[listener.fileno()],
            )
        with proxy:
            try:
                yield address
            finally:
                proxy.terminate()
