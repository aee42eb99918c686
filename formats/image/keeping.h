// Keeps the changes that a server has answered for when its process dies.
//
// A keeper is another process that holds, for each writable image with tables, the journal and the
// image's files, open and locked. When the server ends, it commits what the journal has, and only
// then gives up the locks. So no other program can write in between.
#pragma once

#include "formats/driver/journal.h"

namespace diskport {

struct FileOptions;
struct ProbedFile;

// The server's side of a keeper. Thread-safe.
class Keeper {
 public:
  // The journal's memory, the image's file, and its data file if it has one.
  using Descriptors = std::vector<int>;

  virtual ~Keeper() = default;

  // Hands the descriptors to the keeper, and keeps Journal::is_kept() true for as long as that has
  // them. Returns a number for release(). May block.
  // REQUIRES: the journal and the descriptors last until release() has returned.
  virtual uint64_t keep(Journal& journal, Descriptors descriptors) = 0;
  // Has the keeper call recover_image() and close its descriptors. It does not wait for that.
  virtual void release(uint64_t number) = 0;
  // Waits for the keeper to end, unless it has an image to recover. It keeps no image afterwards.
  // REQUIRES: every image has been released.
  virtual void stop() {}
};

// Gives an image that is about to be served for writing a journal, if a keeper can hold its locks.
// The keeper lets go when the journal is dropped. May block.
Safekeeping arrange_safekeeping(const ProbedFile& probed, Keeper& keeper, const FileOptions& file);

// Does the keeper's work for one image, whose Keeper::Descriptors these are. It logs what it has
// done, or why it has failed. May block, and may be repeated by another process if it is cut short.
// REQUIRES: the thread has a Scheduler, and the writer has ended or is closing the image.
void recover_image(std::vector<UniqueFd> descriptors);

}  // namespace diskport
