"""The noise key, and the random words that it gives for each (cell, step)."""

import secrets

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from fastgame_beam.core.compiled import Words
from fastgame_beam.core.errors import FastGameError

KEY_BYTES = 32


def new_noise_key() -> bytes:
    """A secret from the operating system. Use each key for one stream only."""
    return secrets.token_bytes(KEY_BYTES)


def derive(noise_key: bytes, purpose: str) -> bytes:
    """A key that tells nothing about `noise_key`, or about the key of any other purpose."""
    if not isinstance(noise_key, bytes) or len(noise_key) != KEY_BYTES:
        raise FastGameError(f"A noise key is {KEY_BYTES} random bytes, as from `new_noise_key()`.")
    return HKDF(SHA256(), KEY_BYTES, b"fastgame-beam/1", purpose.encode()).derive(noise_key)


class RandomWords:
    """AES-256 as a function from 128-bit addresses to 128 random bits."""

    def __init__(self, key: bytes) -> None:
        self._cipher = Cipher(algorithms.AES(key), modes.ECB()).encryptor()

    def at(self, addresses: Words) -> Words:
        """Two random words for each pair of address words."""
        words = np.empty(len(addresses) + 2, np.uint64)  # the cipher asks for one spare block
        self._cipher.update_into(addresses.data.cast("B"), words.data.cast("B"))
        return words[:-2]
