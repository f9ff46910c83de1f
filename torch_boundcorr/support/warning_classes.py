"""The kinds of warning that users can filter by class."""

__all__ = ["ChainWarning", "DataWarning", "GuideWarning", "ModelWarning", "SpeedWarning"]


class ChainWarning(UserWarning):
    """Markov chains diverged, disagree or are too short, so their draws may not be those of the posterior.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", ChainWarning)
    """


class DataWarning(UserWarning):
    """A table may have been read otherwise than its author meant, or its rows do not suit the model.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", DataWarning)
    """


class GuideWarning(UserWarning):
    """A variational guide has not settled, differs from the posterior, or may have been trained on old values.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", GuideWarning)
    """


class ModelWarning(UserWarning):
    """A Pyro model or a prior is written in a way that probably gives another posterior than its author meant.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", ModelWarning)
    """


class SpeedWarning(UserWarning):
    """The result is right, but it takes longer than it could.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", SpeedWarning)
    """
