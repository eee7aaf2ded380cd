"""Reads an SBML file into plain data, and refuses each construct that has no counterpart here."""

import math
import warnings
from collections.abc import Mapping
from pathlib import Path

import libsbml

from ..._errors import InputError
from .expressions import ONE, Expr, number, symbol
from .files import located
from .mapping import apply_aliases, local_parameters
from .mathml import MathReader
from .network import Network, Reaction, Species, TriggeredEvent

_WITHOUT_MATHEMATICS = {"layout", "render", "groups", "l3v2extendedmath"}
_NOTES_AND_ANNOTATIONS = (range(10401, 10405), range(10801, 10806), range(99401, 99408))
"""The codes of libsbml's errors about notes and annotations, which no equation depends on."""
_Assignment = libsbml.Rule | libsbml.InitialAssignment | libsbml.EventAssignment


def read_network(path: Path, aliases: Mapping[str, str] | None = None) -> Network:
    """`aliases` renames ids, and makes local parameters global. Without it, all of those are."""
    with located(path.name):
        document = libsbml.readSBMLFromFile(str(path))
        _check_document(document)
        model = document.getModel()
        _refuse_unsupported(model)
        if aliases is None:
            names = [n for item in model.getListOfReactions() for n in local_parameters(item)]
            return _SbmlReader(model, dict(zip(names, names))).network()
        return _SbmlReader(model, apply_aliases(model, aliases)).network()


def _check_document(document: libsbml.SBMLDocument) -> None:
    packages = {document.getPlugin(i).getPackageName() for i in range(document.getNumPlugins())}
    packages |= {
        document.getUnknownPackagePrefix(i) for i in range(document.getNumUnknownPackages())
    }
    for package in sorted(name for name in packages if _changes_mathematics(document, name)):
        advice = " Flatten the model first." if package == "comp" else ""
        raise InputError(f"The SBML package {package!r} is not supported.{advice}")
    for error in map(document.getError, range(document.getNumErrors())):
        harmless = any(error.getErrorId() in codes for codes in _NOTES_AND_ANNOTATIONS)
        if (error.isError() or error.isFatal()) and not harmless:
            reason = " ".join(error.getMessage().split())
            raise InputError(f"This is not valid SBML, at line {error.getLine()}: {reason}")
    if document.getModel() is None:
        raise InputError("The file holds no model.")
    if document.getLevel() < 2:
        raise InputError("SBML Level 1 is not supported. Convert the model to Level 2 or 3.")


def _changes_mathematics(document: libsbml.SBMLDocument, package: str) -> bool:
    """Some tools declare packages in every file, whether it uses them or not."""
    if package != "comp":
        return package not in _WITHOUT_MATHEMATICS and document.getPackageRequired(package)
    model = document.getModel()
    plugin = model and model.getPlugin("comp")
    return not plugin or plugin.getNumSubmodels() > 0


def _refuse_unsupported(model: libsbml.Model) -> None:
    if any(rule.isAlgebraic() for rule in model.getListOfRules()):
        raise InputError(
            "An algebraic rule (algebraicRule) is not supported. Solve it for one variable and "
            "write that as an assignment rule."
        )
    if model.getNumConstraints():
        raise InputError(
            "A constraint is not supported: it would not be checked during a solve. It does not "
            "change the equations, so it can be deleted from the model."
        )
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            raise InputError(f"Reaction {reaction.getId()!r}: a fast reaction is not supported.")


class _SbmlReader:
    def __init__(self, model: libsbml.Model, promoted: Mapping[str, str]):
        """`promoted` gives a global id to some local parameters, by their full names."""
        self.model, self.math, self.promoted = model, MathReader(model), promoted
        self.values: dict[str, Expr | None] = {}

    def network(self) -> Network:
        model = self.model
        rules = list(model.getListOfRules())
        assigned = self._formulas("assignment rule", [r for r in rules if r.isAssignment()])
        rated = self._formulas("rate rule", [rule for rule in rules if rule.isRate()])
        initial = self._formulas(
            "initial assignment", [a for a in model.getListOfInitialAssignments() if a.isSetMath()]
        )
        for item in model.getListOfCompartments():
            self._declare(item, number(item.getSize()) if item.isSetSize() else None)
        for item in model.getListOfParameters():
            self._declare(item, number(item.getValue()) if item.isSetValue() else None)
        species = {item.getId(): self._species(item) for item in model.getListOfSpecies()}
        reactions = {}
        for item in model.getListOfReactions():
            with located(f"Reaction {item.getId()!r}"):
                reactions[item.getId()] = self._reaction(item, {*assigned, *rated, *initial})
        network = Network(
            values=self.values,
            parameters=frozenset(
                [*(item.getId() for item in model.getListOfParameters()), *self.promoted.values()]
            ),
            compartments=frozenset(item.getId() for item in model.getListOfCompartments()),
            species=species,
            reactions=reactions,
            initial_assignments=initial,
            assignment_rules=assigned,
            rate_rules=rated,
            events=self._events(),
        )
        network.check()
        return network

    def _declare(self, item: libsbml.SBase, value: Expr | None) -> None:
        if item.getId() in self.values:
            raise InputError(f"The id {item.getId()!r} is used twice.")
        self.values[item.getId()] = value

    def _formulas(self, kind: str, items: list[_Assignment]) -> dict[str, Expr]:
        formulas = {}
        for item in items:
            is_initial = isinstance(item, libsbml.InitialAssignment)
            target = item.getSymbol() if is_initial else item.getVariable()
            with located(f"The {kind} for {target!r}"):
                if target in formulas:
                    raise InputError("There is more than one.")
                formulas[target] = self.math.read(item.getMath())
        return formulas

    def _species(self, item: libsbml.Species) -> Species:
        compartment = self.model.getCompartment(item.getCompartment())
        if compartment is None:
            raise InputError(f"Species {item.getId()!r} is in no compartment of the model.")
        is_amount = item.getHasOnlySubstanceUnits() or (
            compartment.getSpatialDimensionsAsDouble() == 0 and not compartment.isSetSize()
        )
        size, value = symbol(compartment.getId()), None
        if item.isSetInitialAmount():
            value = number(item.getInitialAmount()) / (ONE if is_amount else size)
        elif item.isSetInitialConcentration():
            value = number(item.getInitialConcentration()) * (size if is_amount else ONE)
        self._declare(item, value)
        factor = item.getConversionFactor() or self.model.getConversionFactor()
        return Species(
            compartment=compartment.getId(),
            is_amount=is_amount,
            reacts=not (item.getBoundaryCondition() or item.getConstant()),
            conversion=symbol(factor) if factor else ONE,
        )

    def _reaction(self, item: libsbml.Reaction, targets: set[str]) -> Reaction:
        law = item.getKineticLaw()
        if law is None:
            raise InputError("It has no kinetic law.")
        local = {}
        for name, parameter in local_parameters(item).items():
            value = number(parameter.getValue()) if parameter.isSetValue() else None
            if name in self.promoted:
                self.values[self.promoted[name]], value = value, symbol(self.promoted[name])
            if value is None:
                raise InputError(f"The local parameter {parameter.getId()!r} has no value.")
            local[parameter.getId()] = value
        changes = [(r, -self._stoichiometry(r, targets)) for r in item.getListOfReactants()]
        changes += [(p, self._stoichiometry(p, targets)) for p in item.getListOfProducts()]
        return Reaction(
            self.math.read(law.getMath(), local),
            tuple((reference.getSpecies(), change) for reference, change in changes),
        )

    def _stoichiometry(self, reference: libsbml.SpeciesReference, targets: set[str]) -> Expr:
        if reference.isSetStoichiometryMath():
            return self.math.read(reference.getStoichiometryMath().getMath())
        value = reference.getStoichiometry() / reference.getDenominator()
        if math.isnan(value) and reference.getId() not in targets:
            name = reference.getSpecies()
            warnings.warn(
                f"A reaction gives no stoichiometry for {name!r}; 1 is used.", stacklevel=2
            )
            value = 1
        if not reference.isSetId():
            return number(value)
        self._declare(reference, None if math.isnan(value) else number(value))
        return symbol(reference.getId())

    def _events(self) -> tuple[TriggeredEvent, ...]:
        events = []
        for position, item in enumerate(self.model.getListOfEvents()):
            name = item.getId() or f"number {position + 1}"
            with located(f"Event {name!r}"):
                events.append(self._event(name, item))
        return tuple(events)

    def _event(self, name: str, item: libsbml.Event) -> TriggeredEvent:
        if item.isSetDelay() and self.math.read(item.getDelay().getMath()) is not number(0):
            raise InputError(
                "An event with a delay is not supported. If its trigger is a time, add the delay "
                "to that time."
            )
        trigger = item.getTrigger()
        if trigger is None:
            raise InputError("It has no trigger.")
        assignments = [one for one in item.getListOfEventAssignments() if one.isSetMath()]
        ranked = item.isSetPriority() and item.getPriority().isSetMath()
        return TriggeredEvent(
            name=name,
            trigger=self.math.read(trigger.getMath()),
            assignments=self._formulas("event assignment", assignments),
            priority=self.math.read(item.getPriority().getMath()) if ranked else None,
            may_fire_at_start=not trigger.getInitialValue(),
            persistent=trigger.getPersistent(),
            uses_trigger_values=item.getUseValuesFromTriggerTime(),
        )
