<!DOCTYPE Combination SYSTEM "HistFactorySchema.dtd">
<Combination OutputFilePrefix="results">
  <Input>SR.xml</Input>
  <Input>CR.xml</Input>
  <Measurement Name="search" Lumi="1" LumiRelErr="0.02">
    <POI>mu</POI>
  </Measurement>
</Combination>
