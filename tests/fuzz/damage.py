"""Changes bytes without regard to what they mean."""

WORDS = [
    *(bytes([letter]) for letter in b"\0\n\r\t \"',;|.-e019\x80\xff"),
    *(b'""', b"\r\n", b"\xef\xbb\xbf", b"\xff\xfe", b"\xff\xff\xff\x7f", b"\xff" * 8, b"\0" * 4),
]


def damaged(data, random, near=()):
    """Flip, cut, insert, splice or repeat. Half the changes are just after a place in ``near``."""
    for _ in range(random.choice([1, 1, 1, 2, 4])):
        at, other = (random.randrange(len(data) + 1) for _ in range(2))
        if near and random.random() < 0.5:
            at = random.choice(near) + random.randrange(48)
        head, tail, word = data[:at], data[at:], random.choice(WORDS)
        length = random.choice([1, 1, 2, 5, 40])
        match random.randrange(16):
            case 0 | 1 | 2 | 3 if tail:
                tail = bytes([tail[0] ^ 1 << random.randrange(8)]) + tail[1:]
            case 4:
                tail = b""
            case 5 | 6:
                tail = tail[length:]
            case 7 | 8 | 9:
                tail = word + tail
            case 10 | 11:
                tail = word + tail[len(word) :]
            case 12:
                tail = data[other : other + length] + tail
            case 13:
                tail = data[other:]
            case 14:
                tail = tail[:length] * random.choice([2, 30, 4000]) + tail
            case _:
                tail = random.randbytes(length) + tail[length:]
        data = head + tail
    return data
