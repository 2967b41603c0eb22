"""Runs functions of a random key many times, on cores, devices or a cluster."""

from jaxipw.replicates._checkpoint import claim, holds, settings_in
from jaxipw.replicates._job import Job, Outputs, Resources
from jaxipw.replicates._python import PythonTask
from jaxipw.replicates._run import run, run_all, verify
