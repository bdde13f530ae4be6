"""Damage the example job files at random: each must load or raise InputError, within caps on memory and time.

Usage: python tests/batch/fuzz_job_files.py SEED COUNT
"""

import random
import re
import resource
import signal
import sys
import tempfile
import warnings
from pathlib import Path

import psutil

from sparsefrechet import InputError
from sparsefrechet.batch import jobfile, layout, provenance

EXTRA_BYTES = 2**30
SECONDS = 20
EXAMPLES = sorted((Path(__file__).parents[2] / "configs").glob("*.yaml"))
WORDS = r"""
[ ] { } : , - ? & * ! | > ' " # % @ ` \ ~ <<: --- ... &a *a !!str !!binary !<%ff> [] {} [[]] [~] {~:~}
0 -1 1e999 1e-999 nan inf 1j 1e30 1e300 0x10 ² ٣ true null edges ones labels ../x ~nobody a.b.c.0 parameters
"\ud800" "\U99999999" "\0" "" [0,1] [[0,1]]
"""
PIECES = [
    *WORDS.split(),
    *["\n", "\t", "  ", "\r", "\0", "\x85", "\u2028", "\ufeff", "9" * 5000, "[" * 50, "%YAML 9.9"],
    *["{file: a}", "{unit: 1}", "{name: exp}", "{x: [1]}", "{'': [1]}", "sweep: {top.count: [1]}"],
]


def mutate(text, words, rng):
    for _ in range(rng.choice([1, 1, 2, 4])):
        pattern = rng.choice([r"[\w.+-]+", r"(?<=: )[\w.+-]+", r"\[[^][]*\]|\{[^{}]*\}", r".*\n", r"(?s:.)"])
        if places := list(re.finditer(pattern, text)):
            place = rng.choice(places)
            piece = rng.choice([rng.choice(PIECES), rng.choice(PIECES), rng.choice(words), rng.choice(places)[0], ""])
            text = text[: place.start()] + piece + rng.choice(["", "", "", place[0]]) + text[place.end() :]
    data = bytearray(text.encode(rng.choice(["utf-8"] * 9 + ["utf-16"])))
    if data and rng.random() < 0.05:
        data[rng.randrange(len(data))] = rng.randrange(256)
    return data


def fuzz(seed, count, path):
    rng = random.Random(seed)
    texts = [re.sub(r" *#.*", "", example.read_text(encoding="utf-8")) for example in EXAMPLES]
    words = sorted(set(re.findall(r"[\w.]+", "".join(texts))))
    loaded = 0
    for _ in range(count):
        path.write_bytes(data := mutate(rng.choice(texts), words, rng))
        signal.alarm(SECONDS)
        try:
            batch = jobfile.load(path)
            batch.missing_files()
            layout.to_json([provenance.settings(job) for job in batch.jobs])
            loaded += 1
        except InputError:
            pass
        except BaseException:
            print(bytes(data), file=sys.stderr)
            raise
    signal.alarm(0)
    return loaded


if __name__ == "__main__":
    for example in EXAMPLES:
        jobfile.load(example)
    warnings.simplefilter("error")
    cap = psutil.Process().memory_info().vms + EXTRA_BYTES
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    with tempfile.TemporaryDirectory() as folder:
        print(fuzz(int(sys.argv[1]), int(sys.argv[2]), Path(folder, "jobs.yaml")))
