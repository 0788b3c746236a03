// The part of Server that takes over from an earlier one.
#include <cerrno>

#include "base/log.h"
#include "mds/server.h"

namespace covey::mds {

// A client gives up a token only once its changes under it are durable. So the
// manifests cannot conflict, and no client's replay depends on another's.
Status Server::Reconstruct(std::span<const proto::ClientManifest> manifests) {
  RETURN_IF_ERROR(results_.Load(records_));
  for (const proto::ClientManifest& manifest : manifests) {
    RETURN_IF_ERROR(Restore(manifest));
  }
  for (const ClientId client : services_->ledger->clients()) {
    if (!sessions_.contains(client) && client != Ledger::kCustodian) {
      RETURN_IF_ERROR(Forget(client));
    }
  }
  for (const proto::ClientManifest& manifest : manifests) {
    Session& session = *sessions_.at(manifest.hello().client());
    for (const proto::FileLock& lock : manifest.doubtful_locks()) {
      // If another client is in its way, it was weakened.
      locks_.Restore(session, lock).IgnoreError();
    }
    if (const Status status = Replay(session, manifest); !status.ok()) {
      RETURN_IF_ERROR(error_);
      Refuse(session, status);
    }
  }
  return records_.Scan(Key(Table::kOrphan),
                       [&](const ParsedKey& key, std::string_view) {
                         services_->tokens.OnOrphaned(key.id);
                         return true;
                       });
}

Status Server::Restore(const proto::ClientManifest& manifest) {
  const ClientId id = manifest.hello().client();
  const auto session = std::make_shared<Session>(runtime_.executor, nullptr);
  if (manifest.inodes_size() != manifest.tokens_size()) {
    return PosixError(EPROTO, "a malformed manifest");
  }
  ASSIGN_OR_RETURN(const auto stored, records_.Get(Key(Table::kClient, id)));
  proto::ClientRecord record;
  if (stored && !record.ParseFromString(*stored)) {
    return Damaged("the record of client", id);
  }
  if (record.last_operation() < manifest.durable()) {
    return Damaged("confirmed operations are missing, of client", id);
  }
  RETURN_IF_ERROR(Admit(session, manifest.hello(), record));

  for (const proto::Run& run : manifest.inode_numbers()) {
    session->inodes().Add(model::FromProto(run).value_or(Range()));
  }
  services_->tokens.Restore(id, manifest);
  for (const proto::ClientManifest::Leases& leases : manifest.leases()) {
    leases_.Record(leases.directory(), id, leases.names());
  }
  for (const proto::FileLock& lock : manifest.locks()) {
    if (const Status status = locks_.Restore(*session, lock); !status.ok()) {
      Refuse(*session, Annotate(status, "a lock cannot be restored"));
    }
  }
  return OkStatus();
}

Status Server::Replay(Session& session, const proto::ClientManifest& manifest) {
  for (const proto::Operation& operation : manifest.operations()) {
    if (operation.number() > session.applied()) {
      RETURN_IF_ERROR(ApplyNext(session, operation));
    }
  }
  return OkStatus();
}

}  // namespace covey::mds
