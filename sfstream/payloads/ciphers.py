"""The few primitives that the networks use, from the optional `cryptography`."""

from importlib.util import find_spec

INSTALL = "pip install 'sfstream[decrypt]'"
BLOCK_BYTES = 16


def is_available() -> bool:
    return find_spec("cryptography") is not None


def aes_ctr(key: bytes, first_counter: bytes, data: bytes) -> bytes:
    from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

    return Cipher(algorithms.AES(key), modes.CTR(first_counter)).decryptor().update(data)


def aes_ecb_decrypt(key: bytes, data: bytes) -> bytes:
    from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

    return Cipher(algorithms.AES(key), modes.ECB()).decryptor().update(data)


def aes_cmac(key: bytes, data: bytes) -> bytes:
    from cryptography.hazmat.primitives.ciphers import algorithms
    from cryptography.hazmat.primitives.cmac import CMAC

    code = CMAC(algorithms.AES(key))
    code.update(data)
    return code.finalize()


def is_signed(public_key: bytes, signature: bytes, message: bytes) -> bool:
    from cryptography.exceptions import InvalidSignature
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

    try:
        Ed25519PublicKey.from_public_bytes(public_key).verify(signature, message)
    except (InvalidSignature, ValueError):
        return False
    return True
