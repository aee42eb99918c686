#pragma once

#include "server/exports/share.h"

namespace diskport {

// All exports of a server, by their full names. Thread-safe.
class Catalog {
 public:
  // Opens the images and archives, and fails if any cannot be served.
  static Task<std::shared_ptr<Catalog>> open_all(std::vector<ShareSettings> shares,
                                                 VolumePool& volumes);

  struct Listing {
    std::string name;
    std::string description;
  };

  Task<std::vector<Listing>> list() const;
  // These yield nothing if there is no such export.
  Task<std::optional<ExportInfo>> describe(std::string name) const;
  Task<std::optional<Export>> open(std::string name) const;

  const std::vector<std::unique_ptr<Share>>& shares() const { return shares_; }

 private:
  template <typename Result>
  Task<std::optional<Result>> find(std::string name,
                                   Task<std::optional<Result>> (Share::*ask)(std::string)) const;

  std::vector<std::unique_ptr<Share>> shares_;
};

}  // namespace diskport
