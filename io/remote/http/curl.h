#pragma once

#include <curl/curl.h>

#include "io/base/shared_library.h"

namespace diskport {

struct Curl {
  SharedLibrary library{"libcurl.so.4", "libcurl4"};
  DISKPORT_IMPORT(curl_easy_cleanup);
  DISKPORT_IMPORT(curl_easy_getinfo);
  DISKPORT_IMPORT(curl_easy_init);
  DISKPORT_IMPORT(curl_easy_setopt);
  DISKPORT_IMPORT(curl_easy_strerror);
  DISKPORT_IMPORT(curl_multi_add_handle);
  DISKPORT_IMPORT(curl_multi_cleanup);
  DISKPORT_IMPORT(curl_multi_info_read);
  DISKPORT_IMPORT(curl_multi_init);
  DISKPORT_IMPORT(curl_multi_perform);
  DISKPORT_IMPORT(curl_multi_poll);
  DISKPORT_IMPORT(curl_multi_remove_handle);
  DISKPORT_IMPORT(curl_multi_setopt);
  DISKPORT_IMPORT(curl_slist_append);
  DISKPORT_IMPORT(curl_slist_free_all);
  DISKPORT_IMPORT(curl_global_init);
  const CURLcode initialised = curl_global_init(CURL_GLOBAL_DEFAULT);
};

inline const Curl& curl() {
  static const Curl functions;
  return functions;
}

}  // namespace diskport
