// A Server over a MemoryStore, for tests that speak to it in raw messages.
#pragma once

#include <list>
#include <memory>
#include <string>
#include <vector>

#include "mds/format.h"
#include "mds/server.h"
#include "rpc/local_channel.h"
#include "tests/support/memory_store.h"
#include "tests/support/sim_runtime.h"

namespace covey::mds {

// The client's end of a session.
struct TestPeer {
  // The messages of one kind that have come, in order.
  std::vector<proto::ServerMessage> Got(
      proto::ServerMessage::KindCase kind) const {
    std::vector<proto::ServerMessage> found = inbox;
    std::erase_if(found, [&](const auto& m) { return m.kind_case() != kind; });
    return found;
  }

  std::unique_ptr<Channel> channel;
  std::vector<proto::ServerMessage> inbox;
  uint64_t operations = 0;
};

struct ServerRig {
  using Contents = testing::MemoryStore::Contents;
  static constexpr uint64_t kVolumeBlocks = 1000;

  static Contents Formatted() {
    testing::SimRuntime runtime;
    testing::MemoryStore empty(runtime.runtime());
    COVEY_CHECK(FormatFilesystem(empty, kVolumeBlocks, 0s).ok());
    return empty.contents();
  }

  // Starts a server on `contents`, in place of any that there was.
  Status Open(Contents contents, const Server::Legacy& legacy = {}) {
    server.reset();
    store.emplace(sim.runtime(), std::move(contents));
    ASSIGN_OR_RETURN(
        server, Server::Open(sim.runtime(), *store, kVolumeBlocks, legacy));
    return OkStatus();
  }

  TestPeer& Connect(uint64_t member = 0) {
    auto [near, far] = rpc::MakeLocalChannels();
    server->Accept(member, std::move(far));
    TestPeer& peer = peers.emplace_back(TestPeer{.channel = std::move(near)});
    peer.channel->Start(
        sim,
        {.on_message =
             [&peer](const std::string& bytes) {
               COVEY_CHECK(peer.inbox.emplace_back().ParseFromString(bytes));
             },
         .on_close = [](const Status&) {}});
    return peer;
  }

  // Numbers a client or an operation that has no number. No time passes, so no
  // sync ends.
  void Send(TestPeer& peer, proto::ClientMessage message) {
    if (message.has_hello() && message.hello().client() == 0) {
      message.mutable_hello()->set_client(++clients);
    }
    if (message.has_operation() && message.operation().number() == 0) {
      message.mutable_operation()->set_number(++peer.operations);
    }
    peer.channel->Send(message.SerializeAsString());
    sim.RunFor(0s);
  }

  testing::SimRuntime sim;
  std::optional<testing::MemoryStore> store;
  std::unique_ptr<Server> server;
  std::list<TestPeer> peers;
  uint64_t clients = 0;
};

}  // namespace covey::mds
