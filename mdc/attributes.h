#pragma once

#include "mdc/inode_cache.h"
#include "mdc/space.h"

namespace covey::mdc {

// Reads and changes what an inode has beside its data and its names.
class Attributes {
 public:
  Attributes(OperationLog& log, Space& space, Metadata& metadata,
             InodeCache& cache)
      : log_(log), space_(space), metadata_(metadata), cache_(cache) {}

  // Both hold what CachedInode::Stat needs.
  Task<StatusOr<Held>> Get(InodeId id, Cancellation* cancellation = nullptr);
  Task<StatusOr<Held>> Set(proto::SetAttributes change,
                           Cancellation* cancellation = nullptr);

  // Holds ATTR, with the inode's `xattrs` loaded.
  Task<StatusOr<Held>> GetXattrs(InodeId id,
                                 Cancellation* cancellation = nullptr);
  Task<Status> SetXattr(proto::SetXattr change,
                        Cancellation* cancellation = nullptr);

 private:
  OperationLog& log_;
  Space& space_;
  Metadata& metadata_;
  InodeCache& cache_;
};

}  // namespace covey::mdc
