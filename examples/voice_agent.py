"""The ears and mouth of a voice agent: it speaks, listens meanwhile, and falls silent when interrupted.

    python examples/voice_agent.py recordings/echo_ref.wav [MIC [SPEAKER]]

The file stands in for a speech synthesiser, and a level threshold for a voice detector. Without echo
cancelling, the agent would hear its own voice and interrupt itself.
"""

import sys

import numpy as np
import soundfile

import rtcancel

SPEECH_DBFS = -40  # a block of 20 ms above this level is speech,
SPEECH_BLOCKS = 10  # and this many more of speech than of quiet are an interruption
LEARNING_SECONDS = 2  # of its first words, in which some echo still comes through


def main(path, mic="default", speaker="default"):
    answer, rate = soundfile.read(path, always_2d=True)
    with rtcancel.Speakerphone(16000, play_rate=rate, mic=mic, speaker=speaker) as phone:
        phone.play(answer.mean(axis=1))
        print("Speaking. Talk to interrupt.", flush=True)
        speech = 0
        for block in phone:  # this is where a speech recogniser would get its audio
            spoken = len(answer) / rate - phone.queued
            loud = np.mean(block**2) > 10 ** (SPEECH_DBFS / 10)
            speech = speech + 1 if loud and spoken > LEARNING_SECONDS else max(speech - 1, 0)
            if speech >= SPEECH_BLOCKS:
                print(f"Interrupted after {spoken:.1f} s, with {phone.interrupt():.1f} s unsaid.")
                break
            if not phone.queued:
                print("Said it all.")
                break


if __name__ == "__main__":
    if not 2 <= len(sys.argv) <= 4:
        sys.exit(__doc__)
    try:
        main(*sys.argv[1:])
    except (rtcancel.InputError, rtcancel.RunError, soundfile.LibsndfileError) as error:
        sys.exit(str(error))
