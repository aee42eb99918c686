#pragma once

#include <memory>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include <list>
#include "server/exports/source_slot.h"

namespace diskport {

struct SourceState {
  bool is_available() const { return failure.empty(); }

  std::string name;
  std::string failure;
  std::string postponement;
  std::string path{};  // It is absolute once the source is available.
};

// All exports of a server, by their full names. A client cannot tell an export that it may not read
// from one that does not exist. Listed names are valid UTF-8: a byte of a file's or a part's name
// that is not valid is written as \xNN, and either spelling finds the export. Thread-safe.
class Catalog {
 public:
  // Opens the sources. SourceSlot::open() says which failures make this fail too. On a reload,
  // `previous` is the catalog in force, and an image that its clients are using stays open in its
  // present mode. Otherwise `previous` is null. `images` must outlive the catalog.
  static Task<std::shared_ptr<Catalog>> open_all(std::vector<ExportConfig> sources,
                                                 ImagePool& images, const Catalog* previous);

  // In the next three calls, a null `peer` stands for the server itself, which may do everything.

  // Leaves out, with a warning, a source that cannot be listed. For the server itself, it also
  // leaves out a large directory.
  Task<std::vector<ExportInfo>> list(const Peer* peer) const;
  // describe() and open() return nothing if there is no such export. They retry a source that is
  // unavailable, and fail if it still is.
  Task<std::optional<ExportInfo>> describe(std::string name, const Peer* peer) const;
  Task<std::optional<Export>> open(std::string name, const Peer* peer) const;

  // Does the same for a client that has the export from an earlier catalog. It keeps that if its
  // file has only been deleted from a served directory.
  Task<std::optional<Export>> reopen(Export held, const Peer* peer) const;

  std::vector<SourceState> states() const;
  // See ExportSource::follow_move().
  Task<> follow_move(FileId file) const;
  // Returns the name of an export of the image that has this overlay, if a source still serves it.
  Task<std::optional<std::string>> export_with(ImagePool::WrittenOverlay overlay) const;

  // Whether a directory source of this name serves the file, given by its canonical name, with a
  // temporary overlay. This is the test for ImagePool::review_overlays().
  bool has_directory_overlay(const std::string& source_name, const std::string& file) const;

 private:
  template <typename Result>
  using Question = Task<std::optional<Result>> (ExportSource::*)(std::string);

  size_t length_of_owner(const std::string& name) const;
  Task<> retry_for(SourceSlot& slot, const std::string& name) const;
  // Calls `ask` on each source that could have the export, and returns the first answer.
  template <typename Result>
  Task<std::optional<Result>> find(std::string name, const Peer* peer, Question<Result> ask) const;

  // Neither container changes after open_all(), so they need no lock.
  mutable std::list<SourceSlot> slots_;  // In the order of the configuration.
  std::set<std::string> names_;          // Those of the sources.
};

// Fails if two sources have the same name, except that a file and a directory may both have none.
// May block.
void require_distinct_names(const std::vector<ExportConfig>& sources);

}  // namespace diskport
