"""Secret noise keys, and the random 64-bit words that a key gives to each counter and step.

Noise is derived from a key by AES, and not drawn from a running generator. A worker that retries
then gets the same noise, where a second, different draw could be averaged with the first. Anyone
who has the key can subtract the noise, so it is as secret as the data.
"""

import secrets

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from fastgame_beam.core.compiled import Words
from fastgame_beam.core.errors import FastGameError

KEY_BYTES = 32


def new_noise_key() -> bytes:
    """Draws a secret key from the operating system, for a `noise_key` or a `key_file`.

    A key that you supply makes the noise repeatable. Use it for one stream only: the same noise on
    other data reveals the difference exactly.

    Returns:
        32 random bytes.

    Example:
        >>> from fastgame_beam.core import new_noise_key
        >>> len(new_noise_key())
        32
    """
    return secrets.token_bytes(KEY_BYTES)


def derive(noise_key: bytes, purpose: str) -> bytes:
    """A key that tells nothing about `noise_key`, or about the key of any other purpose."""
    if not isinstance(noise_key, bytes) or len(noise_key) != KEY_BYTES:
        raise FastGameError(f"A noise key is {KEY_BYTES} random bytes, as from `new_noise_key()`.")
    return HKDF(SHA256(), KEY_BYTES, b"fastgame-beam/1", purpose.encode()).derive(noise_key)


def with_fresh_secret(noise_key: bytes) -> bytes:
    """Mixes a new secret into a key, so that no copy of the stored key can give the same noise.

    A stream may change its key between any two reads. Noise that has been drawn is kept in the
    cells' state and never derived again, and random words only decide the noise still to come.
    """
    return derive(noise_key, f"history {new_noise_key().hex()}")


class RandomWords:
    """AES-256 as a function from 128-bit addresses to 128 random bits."""

    def __init__(self, key: bytes) -> None:
        # ECB is the bare block cipher, which is what a pseudorandom function of addresses needs.
        self._cipher = Cipher(algorithms.AES(key), modes.ECB()).encryptor()

    def at(self, addresses: Words) -> Words:
        """Two random words for each pair of address words."""
        words = np.empty(len(addresses) + 2, np.uint64)  # the cipher asks for one spare block
        self._cipher.update_into(addresses.data.cast("B"), words.data.cast("B"))
        return words[:-2]
