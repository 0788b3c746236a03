// What the token paths cost in processor time, with no network between the
// ends.
#include <benchmark/benchmark.h>

#include <deque>

#include "tokens/token_client.h"
#include "tokens/token_server.h"

namespace covey::tokens {
namespace {

constexpr TokenSet kStat = Read(Token::kAttr, Token::kTimes, Token::kSize);
constexpr TokenSet kChange = kStat.AtWrite();

// One inode's server and clients, and the messages on their way to those.
class Cluster {
 public:
  explicit Cluster(size_t clients) {
    while (clients_.size() < clients) {
      clients_.push_back(std::make_shared<Client>(*this, clients_.size()));
    }
  }

  TokenClient& client(ClientId id) { return *clients_[id]; }

  // Gets `needs`, and lets go of them again.
  void Use(ClientId id, TokenSet needs) {
    const Future<Hold> hold = client(id).WaitToHold(needs);
    Settle();
    COVEY_CHECK(hold.await_ready());
  }

  void Settle() {
    while (!messages_.empty() || !returning_.empty()) {
      if (!returning_.empty()) {
        Client* const client = returning_.back();
        returning_.pop_back();
        client->Return();
        continue;
      }
      const Message message = messages_.front();
      messages_.pop_front();
      if (message.kind == Message::Kind::kRecall) {
        client(message.to).OnRecall(message.tokens);
      } else {
        client(message.to).OnGrant(message.tokens, message.lane);
      }
    }
  }

 private:
  class Client final : public TokenClient {
   public:
    Client(Cluster& cluster, ClientId id) : cluster_(cluster), id_(id) {}

    void Return() {
      const TokenSet from = FinishReturn();
      cluster_.Post(cluster_.server_.Return(id_, from, owned()));
      Advance();
    }

   private:
    void SendRequest(TokenSet needs, TokenSet wants) override {
      cluster_.Post(cluster_.server_.Request(id_, needs, wants));
    }
    void BeginReturn(TokenSet) override { cluster_.returning_.push_back(this); }

    Cluster& cluster_;
    const ClientId id_;
  };

  void Post(const Messages& messages) {
    messages_.insert(messages_.end(), messages.begin(), messages.end());
  }

  TokenServer server_;
  std::vector<std::shared_ptr<Client>> clients_;
  std::deque<Message> messages_;
  std::vector<Client*> returning_;
};

void CachedHold(benchmark::State& state) {
  Cluster cluster(1);
  cluster.Use(0, kStat);
  for (auto _ : state) {
    std::optional<Hold> hold = cluster.client(0).TryHold(kStat);
    COVEY_CHECK(hold.has_value());
  }
}
BENCHMARK(CachedHold);

// Nobody is in the way. It includes giving the tokens back.
void Grant(benchmark::State& state) {
  Cluster cluster(1);
  for (auto _ : state) {
    cluster.Use(0, kStat);
    cluster.client(0).OnRecall({});
    cluster.Settle();
  }
}
BENCHMARK(Grant);

// Each request takes the tokens from the other client.
void Recall(benchmark::State& state) {
  Cluster cluster(2);
  ClientId turn = 0;
  for (auto _ : state) cluster.Use(turn ^= 1, kChange);
}
BENCHMARK(Recall);

// Many clients get to read, and then one writer recalls them all.
void RecallFromReaders(benchmark::State& state) {
  const ClientId readers = state.range(0);
  Cluster cluster(readers + 1);
  for (auto _ : state) {
    for (ClientId id = 0; id < readers; id++) cluster.Use(id, kStat);
    cluster.Use(readers, kChange);
  }
}
BENCHMARK(RecallFromReaders)->Arg(8)->Arg(64);

}  // namespace
}  // namespace covey::tokens
