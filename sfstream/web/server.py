"""Serves a board, read-only, from a thread of its own."""

import asyncio
import json
import logging
import socket
import threading
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path

from aiohttp import WSCloseCode, web

from sfstream.support.errors import SfstreamError
from sfstream.web.access import Access
from sfstream.web.board import Board, Cursor
from sfstream.web.pictures import Options, Pictures

STATIC = Path(__file__).with_name("static")
TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
MOST_CLIENTS = 8
UPDATE_S = 0.2
PATIENCE_S = 20.0  # with a browser that takes nothing; it then loses its place, and may connect again
CLOSING_S = 0.2
HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' blob:; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'",
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


def listen_on(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, UnicodeError) as error:
        cause = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise SfstreamError(f"--web cannot listen on port {port} of {host}: {cause}") from None


class Server:
    def __init__(self, listener: socket.socket, access: Access, board: Board, options: Options) -> None:
        self._listener, self._access, self._board, self._options = listener, access, board, options
        self._files = {path.name: path for path in STATIC.iterdir() if path.suffix in TYPES}
        self._clients, self._is_stopping = 0, False
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve()), name="web", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._is_stopping = True
        if self._thread.is_alive():
            self._thread.join(UPDATE_S + 4 * CLOSING_S)
        self._listener.close()

    async def _serve(self) -> None:
        @web.middleware
        async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
            token = request.query.get("token") or request.cookies.get(self._access.cookie, "")
            if refusal := self._access.refusal(request.headers, token):
                return web.Response(status=403, text=refusal)
            return await handler(request)

        self._pictures, app = Pictures(self._board, self._options), web.Application(middlewares=[guard])
        app.on_response_prepare.append(self._add_headers)
        app.router.add_get("/live", self._stream, allow_head=False)
        app.router.add_get(r"/pictures/{number:[0-9]{1,12}}.png", self._picture, allow_head=False)
        app.router.add_get("/{name:[a-z.]*}", self._file)
        silent = logging.Logger("web", logging.CRITICAL)  # a stranger's bad request is no news for the terminal
        runner = web.AppRunner(app, access_log=None, logger=silent, shutdown_timeout=CLOSING_S, keepalive_timeout=10)
        await runner.setup()
        await web.SockSite(runner, self._listener).start()
        while not self._is_stopping:
            await asyncio.sleep(UPDATE_S)
        await runner.cleanup()

    async def _add_headers(self, request: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(HEADERS)

    async def _file(self, request: web.Request) -> web.Response:
        if not (path := self._files.get(request.match_info["name"] or "index.html")):
            raise web.HTTPNotFound
        response = web.Response(body=path.read_bytes(), content_type=TYPES[path.suffix], charset="utf-8")
        if self._access.token and "token" in request.query:  # for the page's own requests, which do not repeat it
            response.set_cookie(self._access.cookie, self._access.token, httponly=True, samesite="Strict")
        return response

    async def _picture(self, request: web.Request) -> web.Response:
        try:
            return web.Response(
                body=await self._pictures.of(int(request.match_info["number"])), content_type="image/png"
            )
        except SfstreamError as error:
            return web.Response(status=404, text=str(error))

    async def _stream(self, request: web.Request) -> web.StreamResponse:
        link = web.WebSocketResponse(timeout=CLOSING_S, heartbeat=PATIENCE_S, compress=False, max_msg_size=256)
        await link.prepare(request)
        if self._clients >= MOST_CLIENTS:
            await link.close(code=WSCloseCode.TRY_AGAIN_LATER)
            return link
        self._clients += 1
        telling = asyncio.create_task(self._tell(link, request))
        try:
            async for _ in link:  # only pongs are heeded
                pass
        finally:
            self._clients -= 1
            telling.cancel()
        return link

    async def _tell(self, link: web.WebSocketResponse, request: web.Request) -> None:
        """Nothing is queued for a browser: each update is made when the last has gone."""
        cursor = Cursor()
        try:
            with suppress(ConnectionError, TimeoutError):
                while not self._is_stopping:
                    news = self._board.news(cursor)
                    update = json.dumps(
                        {"overview": self._board.overview(), "packets": news.packets, "nodes": news.nodes}
                    )
                    async with asyncio.timeout(PATIENCE_S):
                        await link.send_str(update)
                        if news.rows:
                            await link.send_bytes(news.rows)
                    await asyncio.sleep(UPDATE_S)
        finally:
            if request.transport:
                request.transport.abort()
