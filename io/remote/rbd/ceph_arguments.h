#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace diskport {

// The words of $CEPH_ARGS. librados takes settings from them, but skips those that choose the
// cluster and the user, which Ceph's own commands honour.
struct CephArguments {
  static CephArguments parse(std::string_view text);

  std::string configuration;  // The file, or empty for the usual one.
  std::string cluster = "ceph";
  std::string user = "client.admin";
  std::vector<std::string> settings;  // All other words.
};

}  // namespace diskport
