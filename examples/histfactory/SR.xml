<!DOCTYPE Channel SYSTEM "HistFactorySchema.dtd">
<Channel Name="SR" InputFile="histograms.root" HistoPath="SR">
  <Data HistoName="data"/>
  <StatErrorConfig RelErrorThreshold="0" ConstraintType="Poisson"/>
  <Sample Name="signal" HistoName="signal">
    <NormFactor Name="mu" Val="1" Low="0" High="10"/>
  </Sample>
  <Sample Name="top" HistoName="top">
    <NormFactor Name="mu_top" Val="1" Low="0" High="5"/>
    <OverallSys Name="top_theory" High="1.15" Low="0.87"/>
    <HistoSys Name="JES" HistoNameHigh="top_JES_up" HistoNameLow="top_JES_down"/>
    <StatError Activate="True"/>
  </Sample>
  <Sample Name="fakes" HistoName="fakes">
    <OverallSys Name="fake_rate" High="1.3" Low="0.7"/>
    <StatError Activate="True"/>
  </Sample>
</Channel>
