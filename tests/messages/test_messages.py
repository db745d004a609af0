"""Every warning, error and note is triggered, reads as its transcript shows, and advises well."""

import pytest

from tests.messages import transcripts


@pytest.mark.extended
@pytest.mark.parametrize("path", transcripts.FILES, ids=lambda path: path.stem)
def test_a_transcript_shows_what_is_printed(path):
    differences = [
        f"Line {example.lineno + 1}: {example.source}{printed}"
        for example, printed in transcripts.run(path)
        if not transcripts.agree(example.want, printed)
    ]
    assert not differences, "\n".join(differences)


def test_every_message_stands_in_a_transcript():
    assert transcripts.never_shown() == []


def test_other_words_disagree_and_other_numbers_do_not():
    assert transcripts.agree("It ran 1,024 times,\nto 0.5.", "It ran 980 times, to -2e-05.")
    assert not transcripts.agree("Raise eps.", "Lower eps.")
    assert not transcripts.agree("", "JaxstopWarning: The run is too short.")
