<!DOCTYPE Channel SYSTEM "HistFactorySchema.dtd">
<Channel Name="CR" InputFile="histograms.root" HistoPath="CR">
  <Data HistoName="data"/>
  <StatErrorConfig RelErrorThreshold="0" ConstraintType="Poisson"/>
  <Sample Name="top" HistoName="top">
    <NormFactor Name="mu_top" Val="1" Low="0" High="5"/>
    <HistoSys Name="JES" HistoNameHigh="top_JES_up" HistoNameLow="top_JES_down"/>
    <StatError Activate="True"/>
  </Sample>
  <Sample Name="fakes" HistoName="fakes">
    <OverallSys Name="fake_rate" High="1.3" Low="0.7"/>
    <StatError Activate="True"/>
  </Sample>
</Channel>
