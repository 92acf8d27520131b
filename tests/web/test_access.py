import pytest

from sfstream import SfstreamError
from sfstream.web.access import Access, parse_address

LOCAL, SHARED = Access.at("127.0.0.1", 8080), Access.at("0.0.0.0", 8080)  # rules alone: nothing is bound


@pytest.mark.parametrize(
    ("text", "address"),
    [("8080", ("127.0.0.1", 8080)), (":80", ("127.0.0.1", 80)), ("Roof:80", ("roof", 80)), ("[::1]:0", ("::1", 0))],
)
def test_an_address_without_a_host_is_loopback(text, address):
    assert parse_address(text) == address


@pytest.mark.parametrize("text", ["", "roof", "70000", "-1", "http://roof:80", "::1:80", "８０"])
def test_a_bad_address_is_refused(text):
    with pytest.raises(SfstreamError, match="--web takes"):
        parse_address(text)


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.1", "roof", "localhost.example"])
def test_any_host_but_loopback_gets_a_fresh_token_in_its_url(host):
    access = Access.at(host, 80)
    assert len(access.token) >= 24 and access.url.endswith(f":80/?token={access.token}")
    assert access.token != Access.at(host, 80).token and access.token not in repr(access)


@pytest.mark.parametrize("host", ["127.0.0.1:8080", "localhost:9000", "[::1]:8080"])
def test_loopback_needs_no_token(host):
    assert LOCAL.token is None and LOCAL.refusal({"Host": host, "Origin": f"http://{host}"}, "") is None


@pytest.mark.parametrize("access", [LOCAL, SHARED])
@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "other.example:8080"},
        {"Host": "127.0.0.1.other.example"},
        {"Host": ""},
        {"Origin": "http://other.example"},
        {"Origin": "http://127.0.0.1:9000"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "image"},
    ],
)
def test_foreign_hosts_and_origins_are_refused_even_with_the_token(access, headers):
    assert access.refusal({"Host": "127.0.0.1:8080"} | headers, access.token or "")


@pytest.mark.parametrize("token", ["", "wrong", "\udc80"])
def test_a_shared_page_needs_its_token(token):
    headers = {"Host": "192.0.2.1:8080"}
    assert "token" in SHARED.refusal(headers, token) and SHARED.refusal(headers, SHARED.token) is None
