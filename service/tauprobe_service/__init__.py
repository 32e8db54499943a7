"""Serves classifiers over the Open Inference Protocol. A plugin needs only the names exported here."""

from tauprobe_service.classifier import Classifier, Columns
from tauprobe_service.errors import ModelError, ObjectError

__all__ = ["Classifier", "Columns", "ModelError", "ObjectError"]
