"""Tasks for the tests of the workers. It imports little, so that a worker starts at once."""

import os
import signal
import time

_poisoned = False


def perform(diary, task, wait_for_turn):
    """It writes each thing that it does in the diary."""
    global _poisoned

    def note(event):
        with diary.open("a") as file:
            file.write(f"{event} {task}\n")

    if task == "poison" or _poisoned:
        _poisoned = True
        raise RuntimeError("device-side assert triggered")
    if task == "kill":
        os.kill(os.getpid(), signal.SIGKILL)
    if task == "exit":
        os._exit(3)
    if task == "hang":
        note(os.getpid())
        time.sleep(3600)
    if task.startswith("race"):
        note("prepare")
        wait_for_turn()
        note("start")
        wait_for_turn()  # a step may hold several races
        note("end")
    return task.upper()
