"""Few combinations of choices in which every pair of values occurs."""

import itertools
import random


def pairs_of(combination):
    return set(itertools.combinations(combination.items(), 2))


def all_pairs(choices):
    return {
        pair
        for a, b in itertools.combinations(choices, 2)
        for pair in itertools.product(*([(name, v) for v in choices[name]] for name in (a, b)))
    }


def covering(choices, seed, is_valid, candidates=30):
    """Greedy. A pair counts only in a valid combination, unless no valid one seems to hold it."""
    rng, missing, found = random.Random(seed), all_pairs(choices), []
    while missing:
        pair = dict(rng.choice(sorted(missing, key=str)))
        drawn = ({n: rng.choice(list(v)) for n, v in choices.items()} | pair for _ in range(3000))
        valid = list(itertools.islice(filter(is_valid, drawn), candidates))
        if valid:
            found.append(max(valid, key=lambda each: len(pairs_of(each) & missing)))
            missing -= pairs_of(found[-1])
        else:
            found.append({name: next(iter(values)) for name, values in choices.items()} | pair)
            missing -= pairs_of(pair)
    return found
