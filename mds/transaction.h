#pragma once

#include <map>
#include <optional>

#include "mds/ledger.h"
#include "mds/records.h"
#include "model/view.h"

namespace covey::mds {

// Gathers what one operation of one client does to the store. Nothing changes
// until Finish.
class Transaction final : public model::View {
 public:
  Transaction(Records& records, Ledger& ledger, ClientId client,
              const RangeSet& granted_inodes)
      : records_(records),
        ledger_(ledger),
        client_(client),
        granted_inodes_(granted_inodes) {}

  // Updates the ledger. The journal must apply the result next.
  StatusOr<Batch> Finish();

  std::optional<InodeId> created() const { return created_; }
  std::optional<InodeId> orphaned() const { return orphaned_; }

  StatusOr<proto::Inode*> GetInode(InodeId id) override;
  StatusOr<proto::Inode*> AddInode(InodeId id) override;
  void AddOrphan(InodeId id) override;
  StatusOr<std::optional<model::Entry>> GetEntry(
      InodeId directory, std::string_view name) override;
  void PutEntry(InodeId directory, std::string_view name,
                const model::Entry& entry) override;
  void DeleteEntry(InodeId directory, std::string_view name,
                   uint64_t cookie) override;
  StatusOr<bool> Contains(InodeId outer, InodeId inner) override;
  StatusOr<std::optional<std::string>> GetXattr(InodeId id,
                                                std::string_view name) override;
  void PutXattr(InodeId id, std::string_view name,
                std::optional<std::string> value) override;
  StatusOr<std::vector<model::Extent>> GetExtents(InodeId id,
                                                  Range blocks) override;
  Status SpliceExtents(InodeId id, const model::Splice& splice) override;
  Status ReturnSpace(const RangeSet& blocks) override;

 private:
  Records& records_;
  Ledger& ledger_;
  const ClientId client_;
  const RangeSet& granted_inodes_;

  Batch batch_;
  std::map<InodeId, proto::Inode> inodes_;
  std::optional<InodeId> created_;
  std::optional<InodeId> orphaned_;
  RangeSet spent_;
  RangeSet freed_;
};

}  // namespace covey::mds
