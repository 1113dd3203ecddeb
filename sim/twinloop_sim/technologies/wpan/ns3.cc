// Runs 802.15.4 cells in ns-3's lr-wpan. Standard input and output are arrays of doubles, laid out
// as the structs below; ns3.py is the other side. Times are in microseconds.

#include <ns3/core-module.h>
#include <ns3/lr-wpan-module.h>
#include <ns3/mobility-module.h>
#include <ns3/propagation-module.h>
#include <ns3/spectrum-module.h>

#include <algorithm>
#include <cstdio>
#include <deque>
#include <functional>
#include <memory>
#include <set>

using namespace ns3;

namespace {

struct Rules {
    double nodes, gains, packets, fades, seed, durationUs, queuePackets, dropsDuplicates;
    double ccaThresholdMw;  // 0 keeps ns-3's own assessment
    double busyChance, lossChance, burstUs, gapUs;
};
struct NodeSpec {
    double gateway, parent, listensWhenIdle, isJammer, x, y, z, gainRow, powerMw, fadingDb;
    double minBe, maxBe, csmaBackoffs, frameRetries, fragments, payloadBytes[3];
    double firstPacket, endPacket;
};
struct PacketSpec { double createdUs, receiver; };
struct NodeResult { double transmissions, stateUs[4]; };
struct PacketResult { double fate, latencyUs; };

enum State { TX, RX, IDLE, SLEEP };
enum Fate { PENDING, DELIVERED, QUEUE_FULL, CHANNEL_BUSY, LOST };
constexpr double CCA_US = 128;
constexpr double NOISE_MW = 2e-11, LOCK_SINR = 0.316;  // lr-wpan's own: -107 dBm, and -5 dB
constexpr uint16_t PAN = 1;

Rules rules;
std::vector<NodeSpec> specs;
std::vector<double> gains, fades;
std::vector<PacketSpec> packets;
std::vector<PacketResult> fates;
std::set<int> onAir;
Ptr<UniformRandomVariable> uniform;

double NowUs() { return Simulator::Now().GetNanoSeconds() / 1e3; }
double LedgerUs() { return std::min(NowUs(), rules.durationUs); }
Time Us(double microseconds) { return NanoSeconds(std::llround(microseconds * 1e3)); }
bool Happens(double chance) { return chance > 0 && uniform->GetValue() < chance; }
double ReceivedMw(int from, int to) {
    return specs[from].powerMw * gains[size_t(specs[from].gainRow + to)];
}

// Addresses count from each cell's gateway.
Mac16Address AddressOf(int node) {
    int number = node - int(specs[node].gateway) + 1;
    uint8_t bytes[2] = {uint8_t(number >> 8), uint8_t(number)};
    Mac16Address address;
    address.CopyFrom(bytes);
    return address;
}

struct Place : ConstantPositionMobilityModel {
    explicit Place(int number) : node(number) {
        SetPosition({specs[node].x, specs[node].y, specs[node].z});
    }
    int node;
};

// Every PHY sends at 0 dBm, and the table applies the sender's power, which need not be whole.
class TableLoss : public PropagationLossModel {
    double DoCalcRxPower(double, Ptr<MobilityModel> a, Ptr<MobilityModel> b) const override {
        int from = StaticCast<Place>(a)->node, to = StaticCast<Place>(b)->node;
        bool isLink = !specs[from].isJammer && (from == specs[to].parent || to == specs[from].parent);
        int child = to == specs[from].parent ? from : to;
        double fadingDb = isLink ? specs[child].fadingDb : 0;
        double gainDb = fadingDb ? fadingDb * fades[uniform->GetInteger(0, fades.size() - 1)] : 0;
        return 10 * std::log10(ReceivedMw(from, to)) + gainDb;
    }
    int64_t DoAssignStreams(int64_t) override { return 0; }
};

// Stands between the channel and the PHY of a radio that senses energy alone. ns-3 cannot send while
// it receives, so frames that the station does not await reach its PHY as mere interference.
class Filter : public SpectrumPhy {
  public:
    Filter(Ptr<LrWpanPhy> phy, std::function<bool(int, double)> awaits) : m_phy(phy), m_awaits(awaits) {}
    void StartRx(Ptr<SpectrumSignalParameters> signal) override {
        if (signal->txPhy == m_phy) return;
        bool isAwaited = m_awaits(StaticCast<Place>(signal->txPhy->GetMobility())->node,
                                  signal->duration.GetMicroSeconds());
        m_phy->StartRx(isAwaited ? signal : Create<SpectrumSignalParameters>(*signal));
    }
    void SetDevice(Ptr<NetDevice>) override {}
    void SetMobility(Ptr<MobilityModel>) override {}
    void SetChannel(Ptr<SpectrumChannel>) override {}
    Ptr<NetDevice> GetDevice() const override { return nullptr; }
    Ptr<MobilityModel> GetMobility() const override { return m_phy->GetMobility(); }
    Ptr<const SpectrumModel> GetRxSpectrumModel() const override { return m_phy->GetRxSpectrumModel(); }
    Ptr<Object> GetAntenna() const override { return nullptr; }

  private:
    Ptr<LrWpanPhy> m_phy;
    std::function<bool(int, double)> m_awaits;
};

// A packet in a station's queue, on its way over one hop.
struct Queued {
    size_t packet;
    int origin, receiver;
    bool hasPassed = false;
};

class Station;
std::vector<std::unique_ptr<Station>> stations;

class Station {
  public:
    NodeResult result{};

    Station(int number, Ptr<SpectrumChannel> channel)
        : m_number(number), m_spec(specs[number]), m_next(m_spec.firstPacket), m_channel(channel) {
        m_hasChild = std::any_of(specs.begin(), specs.end(), [&](auto& each) { return each.parent == number; });
        m_device = CreateObject<LrWpanNetDevice>();
        m_device->GetPhy()->SetMobility(CreateObject<Place>(number));
        if (m_spec.isJammer) {
            Rest();
            return;
        }
        CreateObject<Node>()->AddDevice(m_device);
        Ptr<LrWpanMac> mac = m_device->GetMac();
        Ptr<LrWpanPhy> phy = m_device->GetPhy();
        phy->SetChannel(channel);
        if (rules.ccaThresholdMw > 0 && number != m_spec.gateway) {
            channel->AddRx(CreateObject<Filter>(phy, [this](int from, double us) { return Takes(from, us); }));
        } else {
            channel->AddRx(phy);
        }
        mac->SetShortAddress(AddressOf(number));
        mac->SetPanId(PAN);
        mac->SetMacMaxFrameRetries(m_spec.frameRetries);
        m_device->GetCsmaCa()->SetMacMaxBE(m_spec.maxBe);
        m_device->GetCsmaCa()->SetMacMinBE(m_spec.minBe);
        m_device->GetCsmaCa()->SetMacMaxCSMABackoffs(m_spec.csmaBackoffs);
        mac->SetMcpsDataConfirmCallback(MakeCallback(&Station::Confirmed, this));
        mac->SetMcpsDataIndicationCallback(MakeCallback(&Station::Received, this));
        mac->TraceConnectWithoutContext("MacStateValue", MakeCallback(&Station::MacChanged, this));
        phy->TraceConnectWithoutContext("TrxStateValue", MakeCallback(&Station::PhyChanged, this));
        phy->SetPlmeCcaConfirmCallback(MakeCallback(&Station::Assessed, this));
        if (rules.lossChance > 0) {
            phy->SetPdDataIndicationCallback(MakeCallback(&Station::Demodulated, this));
        }
        AwaitPacket();
    }

    // Books the time since the last call. ns-3's receiver is always on, so for hardware that
    // sleeps, the MAC's state says when it would not have been.
    void Book() {
        State state = m_phyState;
        if (state == RX && !m_spec.listensWhenIdle && m_macState == MAC_IDLE) state = SLEEP;
        if (state == RX && !m_spec.listensWhenIdle && m_macState == MAC_CSMA) state = IDLE;
        result.stateUs[state] += LedgerUs() - m_bookedUs;
        m_bookedUs = LedgerUs();
    }

  private:
    void AwaitPacket() {
        if (m_next == m_spec.endPacket) return;
        Simulator::Schedule(Us(packets[m_next].createdUs - NowUs()), &Station::Created, this);
    }

    void Created() {
        Enqueue({m_next, m_number, int(packets[m_next].receiver)});
        m_next++;
        AwaitPacket();
    }

    void Enqueue(Queued queued) {
        if (m_queue.size() < rules.queuePackets) {
            m_queue.push_back(queued);
            if (m_queue.size() == 1) Send();
        } else if (fates[queued.packet].fate == PENDING) {
            fates[queued.packet].fate = QUEUE_FULL;
        }
    }

    // A relay's receiver is always on. It locks on to frames meant for others too, and misses what
    // starts meanwhile. The filter keeps those frames from ns-3's PHY, so the lock is kept here.
    bool Takes(int from, double durationUs) {
        if (!m_hasChild) return Awaits(from);
        if (NowUs() < m_lockedUntilUs || specs[from].isJammer) return false;
        if (Awaits(from)) return true;
        double floorMw = NOISE_MW;
        for (int other : onAir) {
            bool interferes = other != from && specs[other].gateway == m_spec.gateway;
            if (interferes) floorMw += ReceivedMw(other, m_number);
        }
        bool isFree = m_phyState == RX && !m_isReceiving;
        if (isFree && ReceivedMw(from, m_number) > LOCK_SINR * floorMw) m_lockedUntilUs = NowUs() + durationUs;
        return false;
    }

    bool Awaits(int from) const {
        const Station& sender = *stations[from];
        if (!sender.m_sendsData) return m_macState == MAC_ACK_PENDING;
        return sender.m_queue.front().receiver == m_number;
    }

    const NodeSpec& Origin() const { return specs[m_queue.front().origin]; }
    bool IsLastFragment() const { return m_fragment == Origin().fragments - 1; }

    void Send() {
        McpsDataRequestParams request;
        request.m_srcAddrMode = request.m_dstAddrMode = SHORT_ADDR;
        request.m_dstPanId = PAN;
        request.m_dstAddr = AddressOf(m_queue.front().receiver);
        request.m_txOptions = TX_OPTION_ACK;
        double bytes = Origin().payloadBytes[m_fragment == 0 ? 0 : IsLastFragment() ? 2 : 1];
        m_device->GetMac()->McpsDataRequest(request, Create<Packet>(uint32_t(bytes)));
    }

    void Confirmed(McpsDataConfirmParams confirm) {
        bool succeeded = confirm.m_status == IEEE_802_15_4_SUCCESS;
        if (succeeded && !IsLastFragment()) {
            m_fragment++;
        } else {
            double& fate = fates[m_queue.front().packet].fate;
            bool wasBusy = confirm.m_status == IEEE_802_15_4_CHANNEL_ACCESS_FAILURE;
            if (fate == PENDING && !m_queue.front().hasPassed) fate = wasBusy ? CHANNEL_BUSY : LOST;
            m_queue.pop_front();
            m_fragment = 0;
        }
        if (!m_queue.empty()) Simulator::ScheduleNow(&Station::Send, this);
    }

    void Received(McpsDataIndicationParams indication, Ptr<Packet>) {
        uint8_t bytes[2];
        indication.m_srcAddr.CopyTo(bytes);
        Station& sender = *stations[int(m_spec.gateway) + (bytes[0] << 8 | bytes[1]) - 1];
        if (sender.m_queue.empty() || !sender.IsLastFragment()) return;
        Queued& sent = sender.m_queue.front();
        if (sent.hasPassed && rules.dropsDuplicates) return;
        sent.hasPassed = true;
        bool isForwarded = m_number != m_spec.gateway && sender.m_number != m_spec.gateway;
        if (isForwarded) {
            Enqueue({sent.packet, sent.origin, int(m_spec.parent)});
        } else if (fates[sent.packet].fate != DELIVERED) {
            fates[sent.packet] = {DELIVERED, NowUs() - packets[sent.packet].createdUs};
        }
    }

    void Demodulated(uint32_t length, Ptr<Packet> frame, uint8_t quality) {
        bool isFromAbove = m_number != m_spec.gateway && (m_macState == MAC_ACK_PENDING || !m_hasChild);
        if (isFromAbove || !Happens(rules.lossChance)) m_device->GetMac()->PdDataIndication(length, frame, quality);
    }

    void Assessed(LrWpanPhyEnumeration status) {
        if (rules.ccaThresholdMw > 0) {
            double totalMw = 0;
            for (int sender : onAir) {
                if (specs[sender].gateway == m_spec.gateway) totalMw += ReceivedMw(sender, m_number);
            }
            bool isBusy = totalMw >= rules.ccaThresholdMw || m_isReceiving;
            status = isBusy ? IEEE_802_15_4_PHY_BUSY : IEEE_802_15_4_PHY_IDLE;
        }
        if (!m_spec.listensWhenIdle && NowUs() < rules.durationUs) {
            result.stateUs[IDLE] -= CCA_US;
            result.stateUs[RX] += CCA_US;
        }
        m_device->GetCsmaCa()->PlmeCcaConfirm(Happens(rules.busyChance) ? IEEE_802_15_4_PHY_BUSY : status);
    }

    void MacChanged(LrWpanMacState before, LrWpanMacState state) {
        Book();
        m_macState = state;
        m_sendsData = before == MAC_CSMA && state == MAC_SENDING;
    }

    void PhyChanged(LrWpanPhyEnumeration, LrWpanPhyEnumeration state) {
        Book();
        m_phyState = state == IEEE_802_15_4_PHY_BUSY_TX ? TX : state == IEEE_802_15_4_PHY_TX_ON ? IDLE : RX;
        m_isReceiving = state == IEEE_802_15_4_PHY_BUSY_RX;
        if (m_phyState == TX) {
            m_lockedUntilUs = 0;
            onAir.insert(m_number);
            result.transmissions += m_sendsData;
        } else {
            onAir.erase(m_number);
        }
    }

    static Time Exponential(double meanUs) { return Us(1 - meanUs * std::log(1 - uniform->GetValue())); }

    void Rest() {
        onAir.erase(m_number);
        if (NowUs() < rules.durationUs) Simulator::Schedule(Exponential(rules.gapUs), &Station::Jam, this);
    }

    void Jam() {
        auto burst = Create<SpectrumSignalParameters>();
        burst->duration = Exponential(rules.burstUs);
        burst->txPhy = m_device->GetPhy();
        burst->psd = LrWpanSpectrumValueHelper().CreateTxPowerSpectralDensity(0, 11);
        m_channel->StartTx(burst);
        onAir.insert(m_number);
        Simulator::Schedule(burst->duration, &Station::Rest, this);
    }

    int m_number;
    const NodeSpec& m_spec;
    size_t m_next;
    Ptr<SpectrumChannel> m_channel;
    Ptr<LrWpanNetDevice> m_device;
    std::deque<Queued> m_queue;
    int m_fragment = 0;
    bool m_sendsData = false, m_isReceiving = false, m_hasChild = false;
    double m_lockedUntilUs = 0;
    LrWpanMacState m_macState = MAC_IDLE;
    State m_phyState = RX;
    double m_bookedUs = 0;
};

template <typename Item>
std::vector<Item> Read(size_t count) {
    std::vector<Item> items(count);
    NS_ABORT_MSG_IF(std::fread(items.data(), sizeof(Item), count, stdin) != count, "short input");
    return items;
}

}  // namespace

int main() {
    rules = Read<Rules>(1)[0];
    specs = Read<NodeSpec>(rules.nodes);
    gains = Read<double>(rules.gains);
    packets = Read<PacketSpec>(rules.packets);
    fades = Read<double>(rules.fades);
    fates.resize(packets.size());
    RngSeedManager::SetRun(rules.seed);
    uniform = CreateObject<UniformRandomVariable>();

    Ptr<SpectrumChannel> channel;
    for (int node = 0; node < rules.nodes; node++) {
        if (node == specs[node].gateway) {
            channel = CreateObject<SingleModelSpectrumChannel>();
            channel->AddPropagationLossModel(CreateObject<TableLoss>());
            channel->SetPropagationDelayModel(CreateObject<ConstantSpeedPropagationDelayModel>());
        }
        stations.push_back(std::make_unique<Station>(node, channel));
    }
    Simulator::Schedule(Us(rules.durationUs), [] {
        for (auto& station : stations) station->Book();
    });
    Simulator::Run();

    for (auto& station : stations) std::fwrite(&station->result, sizeof(NodeResult), 1, stdout);
    std::fwrite(fates.data(), sizeof(PacketResult), fates.size(), stdout);
    std::fflush(stdout);
    std::_Exit(0);  // tearing the objects down would only take time
}
