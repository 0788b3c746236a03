#include "mds/format.h"

#include "mds/records.h"
#include "model/inode.h"

namespace covey::mds {

Status FormatFilesystem(Store& store, uint64_t volume_blocks, Duration now,
                        uint32_t uid, uint32_t gid) {
  proto::Superblock superblock;
  superblock.set_volume_blocks(volume_blocks);
  superblock.set_next_inode(model::kRootInode + 1);
  superblock.set_inodes(1);

  proto::Inode root;
  root.set_mode(S_IFDIR | 0755);
  root.set_uid(uid);
  root.set_gid(gid);
  root.set_links(2);
  root.set_parent(model::kRootInode);
  root.set_next_cookie(model::kFirstCookie);
  *root.mutable_atime() = model::TimeOf(now);
  model::StampModification(root, root.atime());

  Batch batch;
  batch.Put(Key(Table::kSuperblock), superblock.SerializeAsString());
  batch.Put(Key(Table::kInode, model::kRootInode), root.SerializeAsString());
  PutRun(batch, Key(Table::kFree), {0, volume_blocks});
  return store.Apply(batch);
}

}  // namespace covey::mds
