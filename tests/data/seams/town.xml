<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
<model id="town">
<listOfCompartments><compartment id="area" size="10" constant="true"/></listOfCompartments>
<listOfSpecies>
  <species id="S" compartment="area" initialAmount="9800" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
  <species id="I" compartment="area" initialAmount="200" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
  <species id="R" compartment="area" initialAmount="0" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
  <species id="V" compartment="area" initialAmount="0" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
  <species id="P" compartment="area" initialAmount="0" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
  <species id="W" compartment="area" initialAmount="0" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
  <species id="Dose" compartment="area" initialAmount="400" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
  <species id="C" compartment="area" initialAmount="0" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
  <species id="incidence" compartment="area" initialAmount="0" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
</listOfSpecies>
<listOfParameters>
  <parameter id="N" value="10000" constant="true"/>
  <parameter id="beta" value="0.4" constant="true"/>
  <parameter id="gamma" value="0.2" constant="false"/>
  <parameter id="k" value="0.1" constant="false"/>
  <parameter id="holidays" value="8.4" constant="true"/>
  <parameter id="campaign_day" value="6.3" constant="true"/>
  <parameter id="closed" value="0" constant="false"/>
  <parameter id="level" value="650" constant="true"/>
</listOfParameters>
<listOfRules>
  <assignmentRule variable="incidence">
    <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><divide/><apply><times/><piecewise><piece><cn>0.7</cn><apply><geq/><csymbol definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol><ci>holidays</ci></apply></piece><otherwise><cn>1</cn></otherwise></piecewise><apply><minus/><cn>1</cn><apply><times/><cn>0.8</cn><ci>closed</ci></apply></apply><ci>beta</ci><ci>S</ci><ci>area</ci><apply><plus/><ci>I</ci><apply><times/><cn>0.5</cn><ci>W</ci></apply></apply></apply><ci>N</ci></apply></math>
  </assignmentRule>
</listOfRules>
<listOfReactions>
  <reaction id="infection" reversible="false">
    <listOfReactants><speciesReference species="S" stoichiometry="1" constant="true"/></listOfReactants>
    <listOfProducts><speciesReference species="I" stoichiometry="1" constant="true"/><speciesReference species="C" stoichiometry="1" constant="true"/></listOfProducts>
    <listOfModifiers><modifierSpeciesReference species="incidence"/></listOfModifiers>
    <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><ci>area</ci><ci>incidence</ci></apply></math></kineticLaw>
  </reaction>
  <reaction id="recovery" reversible="false">
    <listOfReactants><speciesReference species="I" stoichiometry="1" constant="true"/></listOfReactants>
    <listOfProducts><speciesReference species="R" stoichiometry="1" constant="true"/><speciesReference species="W" stoichiometry="3" constant="true"/></listOfProducts>
    <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><ci>area</ci><ci>gamma</ci><ci>I</ci></apply></math></kineticLaw>
  </reaction>
  <reaction id="decay" reversible="false">
    <listOfReactants><speciesReference species="W" stoichiometry="1" constant="true"/></listOfReactants>
    <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><ci>area</ci><cn>2</cn><ci>W</ci></apply></math></kineticLaw>
  </reaction>
  <reaction id="vaccination" reversible="false">
    <listOfReactants><speciesReference species="S" stoichiometry="1" constant="true"/><speciesReference species="Dose" stoichiometry="2" constant="true"/></listOfReactants>
    <listOfProducts><speciesReference species="V" stoichiometry="1" constant="true"/></listOfProducts>
    <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML"><apply><divide/><apply><times/><ci>area</ci><ci>area</ci><ci>k</ci><ci>S</ci><ci>Dose</ci></apply><ci>N</ci></apply></math></kineticLaw>
  </reaction>
</listOfReactions>
<listOfEvents>
  <event id="campaign" useValuesFromTriggerTime="true">
    <trigger initialValue="true" persistent="true"><math xmlns="http://www.w3.org/1998/Math/MathML"><apply><geq/><csymbol definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol><ci>campaign_day</ci></apply></math></trigger>
    <listOfEventAssignments>
      <eventAssignment variable="S"><math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><cn>0.9</cn><ci>S</ci></apply></math></eventAssignment>
      <eventAssignment variable="P"><math xmlns="http://www.w3.org/1998/Math/MathML"><apply><plus/><ci>P</ci><apply><times/><cn>0.1</cn><ci>S</ci></apply></apply></math></eventAssignment>
      <eventAssignment variable="gamma"><math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><cn>1.25</cn><ci>gamma</ci></apply></math></eventAssignment>
    </listOfEventAssignments>
  </event>
  <event id="delivery" useValuesFromTriggerTime="true">
    <trigger initialValue="true" persistent="true"><math xmlns="http://www.w3.org/1998/Math/MathML"><apply><eq/><apply><rem/><csymbol definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol><cn>5</cn></apply><cn>2.5</cn></apply></math></trigger>
    <listOfEventAssignments>
      <eventAssignment variable="Dose"><math xmlns="http://www.w3.org/1998/Math/MathML"><apply><plus/><ci>Dose</ci><cn>18</cn></apply></math></eventAssignment>
      <eventAssignment variable="S"><math xmlns="http://www.w3.org/1998/Math/MathML"><apply><minus/><ci>S</ci><cn>1</cn></apply></math></eventAssignment>
      <eventAssignment variable="V"><math xmlns="http://www.w3.org/1998/Math/MathML"><apply><plus/><ci>V</ci><cn>1</cn></apply></math></eventAssignment>
      <eventAssignment variable="k"><math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><cn>1.1</cn><ci>k</ci></apply></math></eventAssignment>
    </listOfEventAssignments>
  </event>
  <event id="lockdown" useValuesFromTriggerTime="true">
    <trigger initialValue="true" persistent="true"><math xmlns="http://www.w3.org/1998/Math/MathML"><apply><geq/><apply><times/><ci>area</ci><ci>I</ci></apply><ci>level</ci></apply></math></trigger>
    <listOfEventAssignments>
      <eventAssignment variable="I"><math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><cn>0.8</cn><ci>I</ci></apply></math></eventAssignment>
      <eventAssignment variable="R"><math xmlns="http://www.w3.org/1998/Math/MathML"><apply><plus/><ci>R</ci><apply><times/><cn>0.2</cn><ci>I</ci></apply></apply></math></eventAssignment>
      <eventAssignment variable="closed"><math xmlns="http://www.w3.org/1998/Math/MathML"><cn>1</cn></math></eventAssignment>
    </listOfEventAssignments>
  </event>
</listOfEvents>
</model>
</sbml>
