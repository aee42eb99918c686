#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "server/exports/export_source.h"

namespace diskport {

// All exports of a server, by their full names. A client cannot tell an export that it may not read
// from one that does not exist. Listed names are valid UTF-8: a byte of a file's or a part's name
// that is not valid is written as \xNN, and either spelling finds the export. Thread-safe.
class Catalog {
 public:
  // Opens the sources, and fails if any of them cannot be served. On a reload, `previous` is the
  // catalog in force, and an image that its clients are using stays open in its present mode.
  // Otherwise `previous` is null. `images` must outlive the catalog.
  static Task<std::shared_ptr<Catalog>> open_all(std::vector<ExportConfig> sources,
                                                 ImagePool& images, const Catalog* previous);

  // In the next three calls, a null `peer` stands for the server itself, which may do everything.

  // Leaves out, with a warning, a source that cannot be listed.
  Task<std::vector<ExportInfo>> list(const Peer* peer) const;
  // describe() and open() return nothing if there is no such export.
  Task<std::optional<ExportInfo>> describe(std::string name, const Peer* peer) const;
  Task<std::optional<Export>> open(std::string name, const Peer* peer) const;

  // Whether a directory source of this name serves the file, given by its canonical name, with a
  // temporary overlay. This is the test for ImagePool::review_overlays().
  bool has_directory_overlay(const std::string& source_name, const std::string& file) const;

 private:
  void choose_search_order();
  // Returns the source that has the same name and path as `config`, or null.
  const ExportSource* counterpart_of(const ExportConfig& config) const;
  // Calls `ask` on each source that could have the export, and returns the first answer.
  template <typename Result>
  Task<std::optional<Result>> find(
      std::string name, const Peer* peer,
      Task<std::optional<Result>> (ExportSource::*ask)(std::string)) const;

  // Neither field changes after open_all(), so they need no lock.
  std::vector<std::unique_ptr<ExportSource>> sources_;  // In the order of the configuration.
  std::vector<ExportSource*> search_order_;  // The first source that has an export serves it.
};

// Fails if two sources have the same name, except that any number of directories may have no name.
// May block.
void require_distinct_names(const std::vector<ExportConfig>& sources);

}  // namespace diskport
