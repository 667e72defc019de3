"""The web application on loopback, and its clients."""

import json
import socket
from contextlib import asynccontextmanager

import anyio
import httpx
import pytest
import uvicorn

from tests.support import until

on_uvicorn = pytest.mark.parametrize("anyio_backend", ["asyncio"])


def client_of(app, address="127.0.0.1"):
    return httpx.AsyncClient(transport=httpx.ASGITransport(app, client=(address, 1)), base_url="http://app")


async def post(app, body, address="127.0.0.1", **headers):
    content = body if not isinstance(body, dict) else json.dumps(body)
    async with client_of(app, address) as client:
        return await client.post("/run", content=content, headers=headers)


@asynccontextmanager
async def running(app):
    """Gives the address of a uvicorn that serves `app`."""
    server = uvicorn.Server(uvicorn.Config(app, log_config=None, ws="websockets-sansio"))
    with socket.create_server(("127.0.0.1", 0)) as listening, anyio.fail_after(60):
        address = f"127.0.0.1:{listening.getsockname()[1]}"
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(server.serve, [listening])
            await until(lambda: server.started)
            yield address
            server.should_exit = True
