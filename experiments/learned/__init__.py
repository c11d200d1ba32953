"""The data that train_robust.py trains on, and the models that learning.py tests on."""
