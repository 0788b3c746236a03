// All that a Cell needs of its machine. The simulation has a model of it.
#pragma once

#include <memory>

#include "fence/shared_disk.h"
#include "mds/store/store.h"
#include "volume/volume.h"

namespace covey::node {

// Where one metadata server runs. The real one has a thread of its own.
class Workplace {
 public:
  virtual ~Workplace() = default;

  virtual Runtime runtime() = 0;
  // Called on runtime()'s executor, which it may block. `volume` belongs to the
  // node's.
  virtual StatusOr<std::unique_ptr<mds::Store>> OpenStore(
      volume::Volume& volume) = 0;
};

class Site : public fence::Host {
 public:
  virtual Task<StatusOr<disk::Registry>> ReadRegistry() = 0;
  // Both require that no other node can be writing the registry. The first is
  // as disk::WriteRegistry, and the second rewrites damaged copies of it and of
  // the label.
  virtual Task<StatusOr<disk::Registry>> WriteRegistry(
      disk::Registry registry) = 0;
  virtual Task<Status> Mend() = 0;

  // It lives as long as this does.
  virtual Task<StatusOr<volume::Volume*>> OpenVolume(disk::Registry registry,
                                                     uint32_t filesystem) = 0;
  virtual std::unique_ptr<Workplace> MakeWorkplace(uint32_t filesystem) = 0;
};

}  // namespace covey::node
