// Telling a cluster's disks from copies of them, by what a node has just
// written to its slot.
#pragma once

#include "node/peer.h"
#include "node/site.h"

namespace covey::node {

// Fails with EMEDIUMTYPE unless the disks that `site` finds have what another
// node says that it has just written to them.
Task<Status> Verify(Site& site, disk::Registry registry, proto::Proof proof);

// Whether `verdict`, on the last of that many proofs, calls for another.
bool NeedsAnotherProof(const Status& verdict, int proofs);

// As Verify, with the proof in `reached` and, if need be, with new ones.
Task<Status> VerifyMember(Site& site, disk::Registry registry,
                          const Peer::Reached& reached);

}  // namespace covey::node
