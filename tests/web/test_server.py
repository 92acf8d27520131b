import asyncio
import socket
from contextlib import AsyncExitStack, contextmanager

import aiohttp
import pytest
from toy_operators import packet

from sfstream.web import server
from sfstream.web.access import Access
from sfstream.web.board import Board


@contextmanager
def serving(token=None):
    """On loopback, even under the rules of a shared page."""
    listener, board = server.listen_on("127.0.0.1", 0), Board()
    port = listener.getsockname()[1]
    board.add_packet(packet())
    running = server.Server(listener, Access("127.0.0.1", port, token), board, lambda _: [])
    running.start()
    try:
        yield f"http://127.0.0.1:{port}"
    finally:
        running.stop()


def visit(script, token=None):
    async def run(url):
        async with aiohttp.ClientSession(url, cookie_jar=aiohttp.CookieJar(unsafe=True)) as session:
            return await script(session)

    with serving(token) as url:
        return asyncio.run(run(url))


@pytest.mark.parametrize(
    ("method", "path", "headers", "status"),
    [
        ("GET", "/", {}, 200),
        ("GET", "/app.js", {}, 200),
        ("POST", "/", {}, 405),
        ("GET", "/server.py", {}, 404),
        ("GET", "/..%2Fserver.py", {}, 404),
        ("GET", "/pictures/1.png", {}, 404),
        ("GET", "/", {"Host": "other.example"}, 403),
        ("GET", "/live", {"Origin": "http://other.example"}, 403),
    ],
)
def test_only_the_page_is_served_and_always_under_the_policy(method, path, headers, status):
    async def script(session):
        async with session.request(method, path, headers=headers) as answer:
            return answer.status, answer.headers["Content-Security-Policy"]

    got, policy = visit(script)
    assert got == status and policy.startswith("default-src 'none'") and "unsafe" not in policy


def test_the_token_opens_everything_once_it_has_been_shown():
    async def script(session):
        paths = ("/", "/live", "/pictures/1.png", "/?token=wrong", "/?token=right", "/app.js")
        statuses = [(await session.get(path)).status for path in paths]
        async with session.ws_connect("/live") as link:
            return statuses, (await link.receive_json())["packets"][0]["text"]

    assert visit(script, "right") == ([403, 403, 403, 403, 200, 200], "hi")


def test_viewers_are_bounded_and_one_that_takes_nothing_loses_its_place(monkeypatch):
    async def first_word(session, links):
        return await (await links.enter_async_context(session.ws_connect("/live"))).receive()

    async def script(session):
        async with AsyncExitStack() as links:
            words = [await first_word(session, links) for _ in range(server.MOST_CLIENTS + 1)]
            async with asyncio.timeout(60):
                while (await first_word(session, links)).type is not aiohttp.WSMsgType.TEXT:
                    await asyncio.sleep(0.5)
            return words

    monkeypatch.setattr(server, "PATIENCE_S", 3.0)
    *served, refused = visit(script)
    assert {word.type for word in served} == {aiohttp.WSMsgType.TEXT}
    assert refused.data == aiohttp.WSCloseCode.TRY_AGAIN_LATER


@pytest.mark.parametrize("command", [["demo"], ["live", "--device", "absent"], ["scan", "--device", "absent"]])
def test_a_taken_port_stops_a_run_before_it_starts(run_command, command):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = run_command(*command, "--web", taken.getsockname()[1])
    assert done.code == 1 and "--web cannot listen on port" in done.err and "in use" in done.err and not done.out
