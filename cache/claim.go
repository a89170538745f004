package cache

// Claim adds a claim to a blob that is held, as uploading it again would, or
// returns ErrNotFound. It returns once the claim is durable.
func (s *Store) Claim(h Hash, wanted Claim) (info Info, err error) {
	// This shows that the file is there and sound, which the index alone does not.
	opened, err := s.Get(h)
	if err != nil {
		return Info{}, err
	}
	defer opened.File.Close()
	// This clears ended claims out of a full quota, which the change below does not.
	if err := s.AdmitClaim(wanted, opened.Size, h); err != nil {
		return Info{}, err
	}
	if s.remote != nil {
		if !s.takesUpload(opened.Size) {
			return Info{}, ErrTooLarge
		}
		in := &incoming{hash: h, size: opened.Size, mediaType: opened.Type, typeIsGuess: true, claim: &wanted}
		info, _, err = s.remote.upload(in, opened.File, false)
		return info, err
	}
	err = s.changeBlob(h, func(b *batch, old *record) (err error) {
		info, err = b.claim(old, wanted)
		return err
	})
	return info, err
}

func (b *batch) claim(old *record, wanted Claim) (Info, error) {
	if !old.verified {
		return Info{}, ErrNotFound
	}
	if err := b.admit(&wanted, old.files[0].size, old.hash); err != nil {
		return Info{}, err
	}
	r := *old
	r.stored = b.nextTimestamp()
	r.dropClaims(func(c storedClaim) bool { return c.expired(b.now) })
	made := r.addClaim(wanted)
	held := old.files[0]
	r.files = []blobFile{{newSuffix(r.lastExpiry(), held.suffix.extension()), held.size}}

	b.setModTime(old.path(), &r)
	if err := b.keepOneFile(old, &r); isNotExist(err) {
		return Info{}, ErrNotFound
	} else if err != nil {
		return Info{}, err
	}
	b.save(old, &r)
	return b.store.claimInfo(&r, made), nil
}
