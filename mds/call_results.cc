#include "mds/call_results.h"

namespace covey::mds {

Status CallResults::Load(Records& records) {
  return records.Scan(
      Key(Table::kResult),
      [&](const ParsedKey& key, std::string_view value) -> StatusOr<bool> {
        auto result = Decode<proto::CallResult>(value);
        if (!result) return Damaged("the result of a call of client", key.id);
        results_[{key.id, key.number}] = *std::move(result);
        return true;
      });
}

proto::CallResult CallResults::Find(tokens::ClientId client,
                                    const proto::Call& call) const {
  const auto it = results_.find({client, call.id()});
  return it == results_.end() ? proto::CallResult() : it->second;
}

void CallResults::Put(tokens::ClientId client, const proto::Call& call,
                      const proto::CallResult& result, Batch& batch) {
  Forget(client, call.oldest_open(), batch);
  results_[{client, call.id()}] = result;
  batch.Put(Key(Table::kResult, client, call.id()), result.SerializeAsString());
}

void CallResults::Forget(tokens::ClientId client, uint64_t before_call,
                         Batch& batch) {
  const auto end = results_.upper_bound({client, before_call - 1});
  for (auto it = results_.lower_bound({client, 0});
       before_call > 0 && it != end; it = results_.erase(it)) {
    batch.Delete(Key(Table::kResult, client, it->first.second));
  }
}

}  // namespace covey::mds
