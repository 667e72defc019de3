"""The game of arena.py as a server that runs for weeks, with several matches at once.

\b
GET    /                               a page on which to watch
GET    /playground/                    try a bot, with practice calls
GET    /matches                        the matches' names
PUT    /matches/MATCH                  start an empty match
       /matches/MATCH/frames           a WebSocket with a frame of JSON for each tick
PUT    /matches/MATCH/bots/NAME        upload source; the first upload returns the bot's token
GET    /matches/MATCH/bots/NAME        its output and hints, and why it ended
GET    /matches/MATCH/bots/NAME/recording   a file for `asyncbef debug`
DELETE /matches/MATCH/bots/NAME        leave the match

After its first upload, each request about a bot needs the header "Authorization: Bearer TOKEN".
Anybody may take a free place or start a match, so a public server needs accounts as well.
"""

import mimetypes
import re
import secrets
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Annotated

import anyio
import click
import uvicorn
from arena import BOTS
from fastapi import APIRouter, Depends, FastAPI, Header, HTTPException, Request, Response, WebSocket
from fastapi import Path as PathParameter
from fastapi.requests import HTTPConnection
from fastapi.staticfiles import StaticFiles
from game_server_parts import saves
from game_server_parts.match import MAX_PLAYERS, Match, hash_of
from game_server_parts.rules import DIALECT, QUOTA, practice_calls
from starlette.requests import ClientDisconnect
from starlette.websockets import WebSocketDisconnect

from asyncbef import Program, Quota, SourceError
from asyncbef.asgi import create_app

MAX_MATCHES, MAX_SOURCE, UPLOAD_SECONDS = 20, 4096, 10
FIRST_MATCHES = "north", "south"
PAGE = Path(__file__).parent / "game_server_parts/page"

MatchName = Annotated[str, PathParameter(pattern=r"^[a-z0-9-]{1,30}$")]  # it becomes a file's name
BotName = Annotated[str, PathParameter(pattern=r"^\P{C}{1,30}$")]  # any text with no control characters
Authorization = Annotated[str, Header()]

# Every route is async, since FastAPI would call a plain function on a thread, away from the hosts.
routes = APIRouter(prefix="/matches")


async def find_match(connection: HTTPConnection, match_name: MatchName) -> Match:
    matches: dict[str, Match] = connection.state.matches
    if match_name not in matches:
        raise HTTPException(404, f"there is no match {match_name}; GET /matches lists them")
    return matches[match_name]


FoundMatch = Annotated[Match, Depends(find_match)]


def check_owner(match: Match, name: str, authorization: str) -> None:
    if name not in match.players:
        raise HTTPException(404, f"this match has no bot {name}")
    if not secrets.compare_digest(
        hash_of(authorization.removeprefix("Bearer ")), match.players[name].token_hash
    ):
        raise HTTPException(403, f'{name} has an owner; if it is you, send "Authorization: Bearer TOKEN"')


async def read_program(request: Request) -> Program:
    """The dialect's playfield does not grow, so bounding the source bounds the program."""
    source = b""
    try:
        with anyio.fail_after(UPLOAD_SECONDS):
            async for chunk in request.stream():
                source += chunk
                if len(source) > MAX_SOURCE:
                    raise HTTPException(413, f"source may have at most {MAX_SOURCE} bytes")
        return Program(source, DIALECT)
    except (TimeoutError, ClientDisconnect):
        raise HTTPException(408, f"source must arrive within {UPLOAD_SECONDS} seconds") from None
    except SourceError as error:
        raise HTTPException(400, str(error)) from None


@routes.get("")
async def list_matches(request: Request) -> list[str]:
    return sorted(request.state.matches)


@routes.put("/{match_name}", status_code=201)
async def add_match(request: Request, match_name: MatchName) -> None:
    if re.fullmatch(r"con|prn|aux|nul|(com|lpt)\d", match_name):
        raise HTTPException(422, f"Windows allows no file named {match_name}; choose another name")
    async with request.state.adding:  # starting a match waits, and two requests must not both pass the checks
        if match_name in request.state.matches:
            raise HTTPException(409, f"there is already a match {match_name}; choose another name")
        if len(request.state.matches) >= MAX_MATCHES:
            raise HTTPException(409, f"there are already {MAX_MATCHES} matches; join one of them")
        await request.state.start_match(match_name)


@routes.put("/{match_name}/bots/{name}")
async def upload(
    request: Request, response: Response, match: FoundMatch, name: BotName, authorization: Authorization = ""
) -> dict[str, object]:
    program = await read_program(request)  # first, so that nothing can change between a check and its use
    if name in match.players:
        check_owner(match, name, authorization)
        match.upload(name, program)
        return {"warnings": program.warnings}
    if len(match.players) >= MAX_PLAYERS:
        raise HTTPException(409, f"this match already has {MAX_PLAYERS} bots; join another")
    response.status_code = 201
    return {"token": match.join(name, program), "warnings": program.warnings}


@routes.get("/{match_name}/bots/{name}")
async def report(match: FoundMatch, name: BotName, authorization: Authorization = "") -> dict[str, object]:
    check_owner(match, name, authorization)
    return match.private_view(name)


@routes.get("/{match_name}/bots/{name}/recording")
async def recording(match: FoundMatch, name: BotName, authorization: Authorization = "") -> Response:
    check_owner(match, name, authorization)  # a recording shows the source
    if (bot := match.bot_of(match.players[name])) is None:
        raise HTTPException(404, f"{name} has not run since the server started; upload it again")
    return Response(bot.recording(), media_type="application/octet-stream")


@routes.delete("/{match_name}/bots/{name}", status_code=204)
async def leave(match: FoundMatch, name: BotName, authorization: Authorization = "") -> None:
    check_owner(match, name, authorization)
    match.leave(name)


@routes.websocket("/{match_name}/frames")
async def watch(websocket: WebSocket, match: FoundMatch) -> None:
    async def send_frames() -> None:
        with suppress(WebSocketDisconnect):
            await match.follow(websocket.send_text)

    await websocket.accept()
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(send_frames)
        await websocket.receive()  # a spectator has nothing to say, so any message means that it has left
        tasks.cancel_scope.cancel()


def create_server(folder: Path, interval: float) -> FastAPI:
    """Every save is read here, so a damaged one stops the server before any match can write."""
    folder.mkdir(parents=True, exist_ok=True)
    saved = {path.stem: saves.read(path) for path in sorted(folder.glob("*.match"))}

    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[dict[str, object]]:
        matches: dict[str, Match] = {}
        stopping = anyio.Event()

        async def start_match(name: str) -> None:
            match = Match(folder / f"{name}.match")
            await tasks.start(match.run, saved.pop(name, None), interval, stopping)
            matches[name] = match

        async with anyio.create_task_group() as tasks:
            for name in list(saved):
                await start_match(name)
            if not matches:  # give a newcomer something to watch
                for name in FIRST_MATCHES:
                    await start_match(name)
                    for bot, source in BOTS.items():
                        matches[name].join(bot, Program(source, DIALECT))
            yield {"matches": matches, "start_match": start_match, "adding": anyio.Lock()}
            stopping.set()

    # A bot never halts, so a practice run is ended by its steps.
    practice = Quota(steps=10_000, stack=QUOTA.stack, output=100_000, cpu_time=2, wall_time=600)
    app = FastAPI(lifespan=lifespan)
    app.include_router(routes)
    app.mount("/playground", create_app(page=True, dialect=DIALECT, quota=practice, calls=practice_calls()))
    mimetypes.add_type("text/javascript", ".js")  # the Windows registry may give a type that browsers refuse
    app.mount("/", StaticFiles(directory=PAGE, html=True))
    return app


@click.command(help=__doc__)
@click.option("--port", default=9394, help="The port on 127.0.0.1, or 0 for any free one.")
@click.option("--saves", "folder", default="matches", type=Path, help="The folder that keeps the matches.")
@click.option("--rate", default=10, type=click.IntRange(min=1), help="Ticks a second.")
def main(port: int, folder: Path, rate: int) -> None:
    try:
        # Take the port first, so that a server that is started twice leaves the first one's saves alone.
        listener = socket.create_server(("127.0.0.1", port))
        app = create_server(folder, 1 / rate)
    except (OSError, saves.DamagedSaveError) as error:
        raise click.ClickException(str(error)) from None
    # Otherwise the system would queue megabytes of old frames for a slow spectator.
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 32_768)
    config = uvicorn.Config(
        app,
        log_level="warning",
        ws="websockets-sansio",
        ws_max_size=2**18,
        ws_per_message_deflate=False,  # it would compress each frame again for each spectator
        timeout_graceful_shutdown=1,  # a spectator that has stalled never takes its closing message
    )
    print(f"Watch at http://127.0.0.1:{listener.getsockname()[1]}/ and stop with Ctrl-C.", flush=True)
    with suppress(KeyboardInterrupt):  # uvicorn raises it again once the matches are saved
        uvicorn.Server(config).run([listener])


if __name__ == "__main__":
    main()
