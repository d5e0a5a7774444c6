"""Results whose numbers a test chooses."""

from fcblock.files.provenance import describe_call
from fcblock.results.variables import labelled_result


def finish(dataset, circuit, params, method, **arguments):
    """`dataset`, which is in reduced units, as if `method` had made it with these `arguments`."""
    record = describe_call(circuit, params, method, **arguments)
    variables, coords = dataset.data_vars.variables, dataset.coords.variables
    return labelled_result(variables, coords, circuit, params or {}, arguments, record)
