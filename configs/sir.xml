<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4">
  <model id="sir" name="SIR in a town">
    <listOfCompartments>
      <compartment id="town" size="1"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="Susceptible" compartment="town" initialConcentration="0.999"/>
      <species id="Infected" compartment="town" initialConcentration="0.001"/>
      <species id="Recovered" compartment="town" initialConcentration="0"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="beta" name="transmission rate" value="0.3"/>
      <parameter id="gamma" name="recovery rate" value="0.125"/>
    </listOfParameters>
    <listOfReactions>
      <reaction id="infection" reversible="false">
        <listOfReactants><speciesReference species="Susceptible"/></listOfReactants>
        <listOfProducts><speciesReference species="Infected"/></listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>town</ci><ci>beta</ci><ci>Susceptible</ci><ci>Infected</ci></apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="recovery" reversible="false">
        <listOfReactants><speciesReference species="Infected"/></listOfReactants>
        <listOfProducts><speciesReference species="Recovered"/></listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>town</ci><ci>gamma</ci><ci>Infected</ci></apply>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
