#pragma once

#include <libnbd.h>

#include "io/base/shared_library.h"

namespace diskport {

struct Libnbd {
  SharedLibrary library{"libnbd.so.0", "libnbd0"};
  DISKPORT_IMPORT(nbd_add_meta_context);
  DISKPORT_IMPORT(nbd_aio_block_status);
  DISKPORT_IMPORT(nbd_aio_connect_uri);
  DISKPORT_IMPORT(nbd_aio_disconnect);
  DISKPORT_IMPORT(nbd_aio_flush);
  DISKPORT_IMPORT(nbd_aio_get_direction);
  DISKPORT_IMPORT(nbd_aio_get_fd);
  DISKPORT_IMPORT(nbd_aio_is_closed);
  DISKPORT_IMPORT(nbd_aio_is_connecting);
  DISKPORT_IMPORT(nbd_aio_is_dead);
  DISKPORT_IMPORT(nbd_aio_notify_read);
  DISKPORT_IMPORT(nbd_aio_notify_write);
  DISKPORT_IMPORT(nbd_aio_pread_structured);
  DISKPORT_IMPORT(nbd_aio_pwrite);
  DISKPORT_IMPORT(nbd_aio_trim);
  DISKPORT_IMPORT(nbd_aio_zero);
  DISKPORT_IMPORT(nbd_can_fast_zero);
  DISKPORT_IMPORT(nbd_can_flush);
  DISKPORT_IMPORT(nbd_can_meta_context);
  DISKPORT_IMPORT(nbd_can_trim);
  DISKPORT_IMPORT(nbd_can_zero);
  DISKPORT_IMPORT(nbd_close);
  DISKPORT_IMPORT(nbd_create);
  DISKPORT_IMPORT(nbd_get_block_size);
  DISKPORT_IMPORT(nbd_get_error);
  DISKPORT_IMPORT(nbd_get_size);
  DISKPORT_IMPORT(nbd_is_read_only);
  DISKPORT_IMPORT(nbd_set_tls_certificates);
  DISKPORT_IMPORT(nbd_set_uri_allow_local_file);
  DISKPORT_IMPORT(nbd_set_uri_allow_transports);
};

inline const Libnbd& libnbd() {
  static const Libnbd functions;
  return functions;
}

}  // namespace diskport
