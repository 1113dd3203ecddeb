// Messages over point-to-point links, each along its given route. Standard input is doubles: the
// number of edges and their bit rates; the number of messages; and for each its time, size, number
// of hops and edges. Out comes each message's delay in milliseconds.

#include <ns3/core-module.h>
#include <ns3/network-module.h>
#include <ns3/point-to-point-module.h>

#include <cstdio>

using namespace ns3;

namespace {

constexpr uint16_t IPV4_ETHERTYPE = 0x0800;  // a point-to-point device accepts only IP

struct Message {
    double startS;
    std::vector<int> route;  // the numbers of its edges
    size_t hop = 0;          // how many of them it has entered
};

std::vector<Message> messages;
std::vector<double> delaysMs;
std::vector<NetDeviceContainer> edges;

// Reads the next number of the input.
double Next() {
    double value = 0;
    NS_ABORT_MSG_IF(std::fread(&value, sizeof value, 1, stdin) != 1, "short input");
    return value;
}

// Sends a message over its next edge, or records its delay if it has crossed the last.
void Forward(uint32_t number, uint32_t bytes) {
    Message& message = messages[number];
    if (message.hop == message.route.size()) {
        delaysMs[number] = 1e3 * (Simulator::Now().GetSeconds() - message.startS);
        return;
    }
    auto packet = Create<Packet>(bytes);
    packet->AddPacketTag(FlowIdTag(number));
    NetDeviceContainer& edge = edges[message.route[message.hop++]];
    edge.Get(0)->Send(packet, edge.Get(1)->GetAddress(), IPV4_ETHERTYPE);
}

bool Arrived(Ptr<NetDevice>, Ptr<const Packet> packet, uint16_t, const Address&) {
    FlowIdTag tag;
    packet->PeekPacketTag(tag);
    Forward(tag.GetFlowId(), packet->GetSize());
    return true;
}

}  // namespace

int main() {
    PointToPointHelper link;
    link.SetQueue("ns3::DropTailQueue", "MaxSize", StringValue("100000000p"));
    for (int count = Next(); count > 0; count--) {
        link.SetDeviceAttribute("DataRate", DataRateValue(DataRate(uint64_t(Next()))));
        edges.push_back(link.Install(NodeContainer(2)));
        edges.back().Get(1)->SetReceiveCallback(MakeCallback(&Arrived));
    }
    messages.resize(Next());
    delaysMs.resize(messages.size());
    for (uint32_t number = 0; number < messages.size(); number++) {
        messages[number].startS = Next();
        Simulator::Schedule(Seconds(messages[number].startS), Forward, number, uint32_t(Next()));
        for (int hops = Next(); hops > 0; hops--) messages[number].route.push_back(Next());
    }
    Simulator::Run();
    std::fwrite(delaysMs.data(), sizeof(double), delaysMs.size(), stdout);
    std::fflush(stdout);
    std::_Exit(0);
}
