// The version of libfuse's interface that this folder is written for.
#pragma once

#define FUSE_USE_VERSION 314

#include <fuse_lowlevel.h>  // IWYU pragma: export
#include <linux/fuse.h>     // IWYU pragma: export
