#pragma once

#include "server/exports/export_source.h"

namespace diskport {

// All exports of a server, by their full names. To a client, those that it may not read do not
// exist. Listed names are UTF-8, with \xNN for each byte of a file's or part's name that is not;
// both spellings find the export. Thread-safe.
class Catalog {
 public:
  // Opens the images and archives, and fails if any cannot be served. A file that clients of the
  // `previous` catalog are using stays open in the way that it is.
  static Task<std::shared_ptr<Catalog>> open_all(std::vector<ExportConfig> sources,
                                                 ImagePool& images, const Catalog* previous);

  // A null `peer` may do everything.
  Task<std::vector<ExportInfo>> list(const Peer* peer) const;
  // These return nothing if there is no such export.
  Task<std::optional<ExportInfo>> describe(std::string name, const Peer* peer) const;
  Task<std::optional<Export>> open(std::string name, const Peer* peer) const;

  // For ImagePool::review_overlays().
  bool has_directory_overlay(const std::string& source_name, const std::string& file) const;

 private:
  void choose_search_order();
  const ExportSource* counterpart_of(const ExportConfig& config) const;
  template <typename Result>
  Task<std::optional<Result>> find(
      std::string name, const Peer* peer,
      Task<std::optional<Result>> (ExportSource::*ask)(std::string)) const;

  std::vector<std::unique_ptr<ExportSource>> sources_;
  std::vector<ExportSource*> search_order_;  // the first that has a name answers to it
};

// Fails if two sources have one name. May block.
void require_distinct_names(const std::vector<ExportConfig>& sources);

}  // namespace diskport
