"""The result of an audit."""

from collections.abc import Mapping
from dataclasses import dataclass

from jaxepi.display.summary import Summarised, Summary
from jaxepi.symbolic import verdicts
from jaxepi.symbolic.cost import Cost
from jaxepi.symbolic.derivation import Derivation
from jaxepi.symbolic.finding import Finding


@dataclass(frozen=True, repr=False)
class Audit(Summarised):
    """The verdicts on a model's claims.

    Attributes:
        derivation: the model in SymPy, as from `derive`.
        findings: one for each claim.
        costs: by strategy, if asked for.
        notes: what was left out, and why.
    """

    derivation: Derivation
    findings: tuple[Finding, ...]
    costs: Mapping[str, Cost]
    notes: tuple[str, ...]

    def _of(self, kind: str) -> dict[str, Finding]:
        return {finding.name: finding for finding in self.findings if finding.kind == kind}

    @property
    def adjoints(self) -> dict[str, Finding]:
        """The findings on adjoints, by compartment."""
        return self._of("adjoints")

    @property
    def controls(self) -> dict[str, Finding]:
        """The findings on control laws, by control."""
        return self._of("controls")

    @property
    def endemic(self) -> dict[str, Finding]:
        """The findings on endemic levels, by name."""
        return self._of("endemic")

    @property
    def elasticities(self) -> dict[str, Finding]:
        """The findings on elasticities, by parameter."""
        return self._of("elasticities")

    @property
    def R0(self) -> Finding | None:
        """The finding on R0, if it is claimed."""
        return self._of("R0").get("R0")

    def text(self) -> str:
        """What `jaxepi audit` prints."""
        return verdicts.text(self.findings, self.costs, self.notes)

    def latex(self) -> str:
        """A whole document: the derivation, then each formula that differs."""
        return verdicts.latex(self.derivation, self.findings)

    def _summary(self) -> Summary:
        tables = [verdicts.claims_table(self.findings)] if self.findings else []
        tables += [verdicts.cost_table(self.costs)] if self.costs else []
        title = f"Audit of {self.derivation.model.name}. {verdicts.summary(self.findings)}"
        return Summary(title, tables=tables, notes=self.notes)
