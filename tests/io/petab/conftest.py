"""Writes small PEtab problems, with their SBML model, from a few lines of text."""

import itertools
import re

import pytest

import jaxest as jx

libsbml = pytest.importorskip("libsbml")

YAML = """\
format_version: 1
parameter_file: parameters.tsv
problems:
- sbml_files: [model.xml]
  condition_files: [conditions.tsv]
  observable_files: [observables.tsv]
  measurement_files: [measurements.tsv]
"""


def formula(text):
    tree = libsbml.parseL3Formula(str(text))
    assert tree is not None, libsbml.getLastParseL3Error()
    return tree


def configure(item, **attributes):
    for name, value in attributes.items():
        assert getattr(item, f"set{name[0].upper()}{name[1:]}")(value) == 0, name
    return item


class Sbml:
    """A model with a compartment `cell`. Each method returns the libsbml object that it adds."""

    def __init__(self, level=3, version=2, size=1.0):
        self.document = libsbml.SBMLDocument(level, version)
        self.model = self.document.createModel()
        configure(self.model.createCompartment(), id="cell", size=size, constant=False)

    def species(self, name, **attributes):
        defaults = {"hasOnlySubstanceUnits": False, "boundaryCondition": False, "constant": False}
        return configure(
            self.model.createSpecies(), id=name, compartment="cell", **defaults | attributes
        )

    def parameters(self, **values):
        for name, value in values.items():
            parameter = configure(self.model.createParameter(), id=name, constant=False)
            if value is not None:
                parameter.setValue(value)

    def reaction(self, scheme, rate):
        """`scheme` reads like "2 A + B -> C"."""
        name = f"r{self.model.getNumReactions() + 1}"
        reaction = configure(self.model.createReaction(), id=name, reversible=False)
        reaction.setFast(False)
        for side, create in zip(
            scheme.split("->"), (reaction.createReactant, reaction.createProduct)
        ):
            for count, species in re.findall(r"(\d*) *([A-Za-z]\w*)", side):
                configure(create(), species=species, stoichiometry=float(count or 1)).setConstant(
                    True
                )
        reaction.createKineticLaw().setMath(formula(rate))
        return reaction

    def assign(self, name, text):
        return configure(self.model.createAssignmentRule(), variable=name, math=formula(text))

    def rate(self, name, text):
        return configure(self.model.createRateRule(), variable=name, math=formula(text))

    def initially(self, name, text):
        return configure(self.model.createInitialAssignment(), symbol=name, math=formula(text))

    def function(self, name, text):
        return configure(self.model.createFunctionDefinition(), id=name, math=formula(text))

    def event(self, trigger, *, at_start=False, persistent=True, old_values=True, **assignments):
        event = configure(self.model.createEvent(), useValuesFromTriggerTime=old_values)
        configure(
            event.createTrigger(),
            math=formula(trigger),
            initialValue=not at_start,
            persistent=persistent,
        )
        for name, text in assignments.items():
            configure(event.createEventAssignment(), variable=name, math=formula(text))
        return event

    formula = staticmethod(formula)


def as_tsv(rows):
    columns = list(dict.fromkeys(column for row in rows for column in row))
    lines = [columns, *([str(row.get(column, "")) for column in columns] for row in rows)]
    return "".join("\t".join(line) + "\n" for line in lines)


@pytest.fixture
def sbml():
    return Sbml


@pytest.fixture
def decay():
    """A' = -k A, with A(0) = 2 and k = 0.5."""
    model = Sbml()
    model.species("A", initialConcentration=2)
    model.parameters(k=0.5)
    model.reaction("A ->", "cell * k * A")
    return model


@pytest.fixture
def write_problem(tmp_path):
    """Each table is a list of rows, whose missing cells take plain defaults. Returns the YAML."""
    counter = itertools.count()

    def write(model, *, parameters=(), conditions=({},), observables=({},), measurements=({},)):
        folder = tmp_path / str(next(counter))
        folder.mkdir()
        estimated = {"parameterScale": "lin", "lowerBound": 0, "upperBound": 10, "estimate": 1}
        observed = {"observableId": "y", "observableFormula": "A", "noiseFormula": 1}
        measured = {"observableId": "y", "simulationConditionId": "c", "time": 1, "measurement": 1}
        tables = {
            "parameters": as_tsv([estimated | row for row in parameters]),
            "conditions": as_tsv([{"conditionId": "c"} | row for row in conditions]),
            "observables": as_tsv([observed | row for row in observables]),
            "measurements": as_tsv([measured | row for row in measurements]),
        }
        if not parameters:
            tables["parameters"] = "parameterId\testimate\n"
        for name, text in tables.items():
            (folder / f"{name}.tsv").write_text(text)
        (folder / "model.xml").write_text(libsbml.writeSBMLToString(model.document))
        (folder / "problem.yaml").write_text(YAML)
        return folder / "problem.yaml"

    return write


@pytest.fixture
def write_format_2(tmp_path):
    """Each table is text, with `|` between cells and `,` between rows. Returns the YAML."""
    counter = itertools.count()
    headers = {
        "parameter": "parameterId|nominalValue|estimate|lowerBound|upperBound|priorDistribution"
        "|priorParameters",
        "condition": "conditionId|targetId|targetValue",
        "experiment": "experimentId|time|conditionId",
        "observable": "observableId|observableFormula|noiseFormula|noiseDistribution"
        "|observablePlaceholders|noisePlaceholders",
        "measurement": "experimentId|time|observableId|measurement|observableParameters"
        "|noiseParameters|modelId",
        "mapping": "petabEntityId|modelEntityId",
    }

    def write(model, **tables):
        folder = tmp_path / f"format-2-{next(counter)}"
        folder.mkdir()
        lines = ["format_version: 2.0.0", "model_files: {m: {location: m.xml, language: sbml}}"]
        for kind, text in ({"observable": "y|A|1", "measurement": "|1|y|1"} | tables).items():
            # Each row gets a file of its own, since tables of one kind are to be joined.
            names = [f"{kind}{n}.tsv" for n in range(text.count(",") + 1)]
            for name, row in zip(names, text.split(",")):
                (folder / name).write_text(f"{headers[kind]}\n{row.strip()}\n".replace("|", "\t"))
            lines.append(f"{kind}_files: {names}")
        (folder / "m.xml").write_text(libsbml.writeSBMLToString(model.document))
        (folder / "problem.yaml").write_text("\n".join(lines) + "\n")
        return folder / "problem.yaml"

    return write


@pytest.fixture
def model_of(write_problem):
    """The `jx.ODE` of an SBML model, with outputs y0, y1, ... and table parameters by keyword."""

    def read(model, *outputs, **nominal):
        path = write_problem(
            model,
            parameters=[{"parameterId": k, "nominalValue": v} for k, v in nominal.items()],
            observables=[
                {"observableId": f"y{n}", "observableFormula": text}
                for n, text in enumerate(outputs or ["1"])
            ],
            measurements=[{"observableId": "y0"}],
        )
        return jx.read_petab(path).model

    return read
