#include "node/proof.h"

#include <cerrno>

#include "base/has.h"
#include "base/refusal.h"

namespace covey::node {

Task<Status> Verify(Site& site, disk::Registry registry, proto::Proof proof) {
  for (const disk::Registry::Disk& listed : registry.disks()) {
    if (!Has(proof.disks(), listed.uuid())) continue;
    const StatusOr<MemberDisk*> disk = co_await site.Find(listed);
    if (!disk.ok()) continue;  // It is not used either.
    CO_ASSIGN_OR_RETURN(const disk::SlotRecord record,
                        co_await (*disk)->ReadSlot(proof.slot()));
    if (record.nonce() != proof.nonce() ||
        record.heartbeat() < proof.heartbeat()) {
      co_return Refusal(
          EMEDIUMTYPE,
          "%s is a copy of a cluster's disk, and cannot take part "
          "in that cluster; name the original",
          (*disk)->name());
    }
  }
  co_return OkStatus();
}

// The leader copies the slots to a returning disk, which can wipe a proof out.
// A copy of a disk fails every proof.
bool NeedsAnotherProof(const Status& verdict, int proofs) {
  constexpr int kMostProofs = 3;
  return ErrnoOf(verdict) == EMEDIUMTYPE && proofs < kMostProofs;
}

Task<Status> VerifyMember(Site& site, disk::Registry registry,
                          const Peer::Reached& reached) {
  proto::PeerRequest request;
  request.mutable_prove();
  proto::PeerReply reply = reached.reply;
  for (int proofs = 1;; proofs++) {
    Status status = co_await Verify(site, registry, reply.proof());
    if (!NeedsAnotherProof(status, proofs)) co_return status;
    CO_ASSIGN_OR_RETURN(reply, co_await reached.peer->Call(request));
    if (!reply.has_proof() ||
        reply.proof().nonce() != reached.reply.proof().nonce())
      co_return PosixError(EAGAIN, "the member that was asked has just left");
  }
}

}  // namespace covey::node
