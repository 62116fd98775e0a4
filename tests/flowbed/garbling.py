"""Texts with a few letters changed, and their end cut off."""

from hypothesis import strategies as st

_STRAYS = [*'09-.,:e" \t\n{}[]x#', "", "9" * 30]


@st.composite
def garbled(draw, texts):
    letters = list(draw(st.sampled_from(texts)))
    changes = st.lists(st.tuples(st.floats(0, 0.999), st.sampled_from(_STRAYS)), max_size=3)
    for place, letter in draw(changes):
        letters[int(place * len(letters))] = letter
    return "".join(letters[: round(draw(st.floats(0.5, 1)) * len(letters))])
