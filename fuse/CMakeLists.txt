covey_folder(fuse PUBLIC covey_mdc PRIVATE PkgConfig::fuse3)
