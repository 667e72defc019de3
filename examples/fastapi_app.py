"""A FastAPI application with one Host, shared by a route of its own and by asyncbef's mounted app.

Run as a script, it sends itself two requests. To serve it: uvicorn examples.fastapi_app:app
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import anyio
import httpx
from fastapi import FastAPI

from asyncbef import Host, Program, Quota
from asyncbef.asgi import create_app

SQUARE = Program("&:*.@")
host = Host(quota=Quota(cpu_time=1), max_programs=500)


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[None]:
    async with host:
        yield
        host.cancel()  # or shutting down would wait for the programs


app = FastAPI(lifespan=lifespan)
app.mount("/befunge", create_app(host=host))


@app.get("/square/{number}")
async def square(number: int) -> int:
    result = await host.run(SQUARE, input=str(number))
    return int(result.check().text)


async def main() -> None:
    client = httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://example")
    async with lifespan(app), client:
        print((await client.get("/square/12")).json())
        print((await client.post("/befunge/run", json={"source": '"!iH",,,@'})).json())


if __name__ == "__main__":
    anyio.run(main)
