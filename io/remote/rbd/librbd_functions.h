#pragma once

#include <rbd/librbd.h>

#include "io/base/shared_library.h"

namespace diskport {

// This has the functions of librados too, which librbd loads.
struct Librbd {
  SharedLibrary library{"librbd.so.1", "librbd1"};
  DISKPORT_IMPORT(rados_aio_create_completion2);
  DISKPORT_IMPORT(rados_aio_get_return_value);
  DISKPORT_IMPORT(rados_aio_get_version);
  DISKPORT_IMPORT(rados_aio_release);
  DISKPORT_IMPORT(rados_aio_stat);
  DISKPORT_IMPORT(rados_aio_wait_for_complete);
  DISKPORT_IMPORT(rados_buffer_free);
  DISKPORT_IMPORT(rados_cluster_fsid);
  DISKPORT_IMPORT(rados_conf_parse_argv_remainder);
  DISKPORT_IMPORT(rados_conf_read_file);
  DISKPORT_IMPORT(rados_conf_set);
  DISKPORT_IMPORT(rados_connect);
  DISKPORT_IMPORT(rados_create2);
  DISKPORT_IMPORT(rados_decode_notify_response);
  DISKPORT_IMPORT(rados_free_notify_response);
  DISKPORT_IMPORT(rados_ioctx_create);
  DISKPORT_IMPORT(rados_ioctx_destroy);
  DISKPORT_IMPORT(rados_ioctx_set_namespace);
  DISKPORT_IMPORT(rados_mon_command);
  DISKPORT_IMPORT(rados_notify2);
  DISKPORT_IMPORT(rados_notify_ack);
  DISKPORT_IMPORT(rados_shutdown);
  DISKPORT_IMPORT(rados_unwatch2);
  DISKPORT_IMPORT(rados_watch2);
  DISKPORT_IMPORT(rados_watch_check);
  DISKPORT_IMPORT(rados_watch_flush);
  DISKPORT_IMPORT(rbd_aio_create_completion);
  DISKPORT_IMPORT(rbd_aio_discard);
  DISKPORT_IMPORT(rbd_aio_flush);
  DISKPORT_IMPORT(rbd_aio_get_return_value);
  DISKPORT_IMPORT(rbd_aio_read);
  DISKPORT_IMPORT(rbd_aio_release);
  DISKPORT_IMPORT(rbd_aio_write);
  DISKPORT_IMPORT(rbd_aio_write_zeroes);
  DISKPORT_IMPORT(rbd_close);
  DISKPORT_IMPORT(rbd_config_image_list);
  DISKPORT_IMPORT(rbd_config_image_list_cleanup);
  DISKPORT_IMPORT(rbd_create);
  DISKPORT_IMPORT(rbd_diff_iterate2);
  DISKPORT_IMPORT(rbd_get_access_timestamp);
  DISKPORT_IMPORT(rbd_get_features);
  DISKPORT_IMPORT(rbd_get_id);
  DISKPORT_IMPORT(rbd_get_modify_timestamp);
  DISKPORT_IMPORT(rbd_get_old_format);
  DISKPORT_IMPORT(rbd_get_size);
  DISKPORT_IMPORT(rbd_is_exclusive_lock_owner);
  DISKPORT_IMPORT(rbd_list_lockers);
  DISKPORT_IMPORT(rbd_lock_acquire);
  DISKPORT_IMPORT(rbd_lock_release);
  DISKPORT_IMPORT(rbd_open);
  DISKPORT_IMPORT(rbd_open_read_only);
  DISKPORT_IMPORT(rbd_snap_get_id);
  DISKPORT_IMPORT(rbd_update_unwatch);
  DISKPORT_IMPORT(rbd_update_watch);
  DISKPORT_IMPORT(rbd_watchers_list);
  DISKPORT_IMPORT(rbd_watchers_list_cleanup);
};

inline const Librbd& librbd() {
  static const Librbd functions;
  return functions;
}

}  // namespace diskport
