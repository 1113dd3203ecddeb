// One saturated 802.11a link, set up as in section 4.1 of the P-MLPL paper. Standard input is
// doubles: the mean received power in dBm, then quantiles of the fading loss. Out comes Mbit/s.

#include <ns3/core-module.h>
#include <ns3/mobility-module.h>
#include <ns3/network-module.h>
#include <ns3/propagation-module.h>
#include <ns3/wifi-module.h>

#include <cstdio>

using namespace ns3;

namespace {

constexpr int PAYLOAD_BYTES = 1400;
constexpr int UDP_AND_IP_BYTES = 28;  // headers of 8 and 20 bytes
constexpr double OFFERED_BPS = 54e6;  // 802.11a's highest rate, so the link is always saturated
constexpr double SETTLING_S = 1;      // not counted, while Minstrel finds its rate
constexpr double MEASURING_S = 5;     // longer is steadier and slower

std::vector<double> input;
double receivedBits = 0;

// Gives every frame the mean received power, less a fading loss drawn from the quantiles.
class MeasuredLoss : public PropagationLossModel {
    Ptr<UniformRandomVariable> m_random = CreateObject<UniformRandomVariable>();
    double DoCalcRxPower(double, Ptr<MobilityModel>, Ptr<MobilityModel>) const override {
        double meanDbm = input[0];
        double fadingDb = input[m_random->GetInteger(1, input.size() - 1)];
        return meanDbm - fadingDb;
    }
    int64_t DoAssignStreams(int64_t) override { return 0; }
};

// Sends one packet, and schedules the next.
void Offer(NetDeviceContainer devices) {
    devices.Get(0)->Send(Create<Packet>(PAYLOAD_BYTES + UDP_AND_IP_BYTES), devices.Get(1)->GetAddress(), 1);
    Simulator::Schedule(Seconds(8 * PAYLOAD_BYTES / OFFERED_BPS), Offer, devices);
}

// Counts the payload of a packet that arrives after the settling time.
bool Count(Ptr<NetDevice>, Ptr<const Packet>, uint16_t, const Address&) {
    if (Simulator::Now().GetSeconds() > SETTLING_S) receivedBits += 8 * PAYLOAD_BYTES;
    return true;
}

}  // namespace

int main() {
    for (double value; std::fread(&value, sizeof value, 1, stdin);) input.push_back(value);
    NodeContainer nodes(2);
    MobilityHelper().Install(nodes);
    auto channel = CreateObject<YansWifiChannel>();
    channel->SetPropagationLossModel(CreateObject<MeasuredLoss>());
    channel->SetPropagationDelayModel(CreateObject<ConstantSpeedPropagationDelayModel>());
    YansWifiPhyHelper phy;
    phy.SetChannel(channel);
    phy.SetPreambleDetectionModel("ns3::ThresholdPreambleDetectionModel", "MinimumRssi", DoubleValue(-90));
    WifiMacHelper mac;
    mac.SetType("ns3::AdhocWifiMac");
    WifiHelper wifi;
    wifi.SetStandard(WIFI_STANDARD_80211a);
    wifi.SetRemoteStationManager("ns3::MinstrelWifiManager");
    NetDeviceContainer devices = wifi.Install(phy, mac, nodes);
    devices.Get(1)->SetReceiveCallback(MakeCallback(&Count));
    Simulator::Schedule(MilliSeconds(1), Offer, devices);
    Simulator::Stop(Seconds(SETTLING_S + MEASURING_S));
    Simulator::Run();

    double megabits = receivedBits / MEASURING_S / 1e6;
    std::fwrite(&megabits, sizeof megabits, 1, stdout);
    std::fflush(stdout);
    std::_Exit(0);
}
