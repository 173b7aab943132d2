import numpy as np
import pytest

import lmmresid as lr


@pytest.fixture(scope="session")
def stackloss():
    return lr.fit("loss ~ air + water + acid", lr.load_dataset("stackloss"))


@pytest.fixture(scope="session")
def weighted_stackloss():
    data = lr.load_dataset("stackloss").assign(w=1 + np.arange(1, 22) % 3)
    return lr.fit("loss ~ air + water + acid", data, weights="w")


@pytest.fixture(scope="session")
def flaxseed():
    return lr.fit("oil ~ treatment + block", lr.load_dataset("flaxseed"))


@pytest.fixture(scope="session")
def sleepstudy():
    return lr.fit("Reaction ~ Days + (1 | Subject)", lr.load_dataset("sleepstudy"))


@pytest.fixture(scope="session")
def toluca(external):
    return lr.fit("work_hours ~ lot_size", external("toluca"))
